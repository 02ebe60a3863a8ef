"""Allow and deny lists."""
