"""Training on a session's executors."""
