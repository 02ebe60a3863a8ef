"""Several workers: how they join, how they agree, and how they share the item table."""
