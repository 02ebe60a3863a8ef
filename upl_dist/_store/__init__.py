"""The run folder: files, manifests, the lock, and the formats of clicks, shards and models."""
