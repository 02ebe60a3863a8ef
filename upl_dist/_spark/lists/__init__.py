"""Every user's or item's list, in parallel."""
