"""What changes with more workers, items and clicks, and with failures."""
