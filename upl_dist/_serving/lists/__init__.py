"""Making lists, for a few or for all, and writing them."""
