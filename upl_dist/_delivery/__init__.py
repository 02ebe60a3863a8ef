"""Writes lists and exports where they are served from, and takes them back with their run."""
