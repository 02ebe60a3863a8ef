"""The training loop, and the task that it is given."""
