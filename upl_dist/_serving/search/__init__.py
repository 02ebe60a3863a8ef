"""The best items for some vectors, exactly or through an index."""
