"""From clicks to shards of weighted pairs."""
