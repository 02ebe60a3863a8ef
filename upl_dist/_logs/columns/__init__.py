"""From tables to clicks: which column is which, what its values mean, and the click rule."""
