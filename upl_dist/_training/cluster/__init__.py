"""Several workers: starting them, how they agree, and how they share the item table."""
