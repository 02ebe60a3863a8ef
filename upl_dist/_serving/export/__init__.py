"""A model for other systems to serve."""
