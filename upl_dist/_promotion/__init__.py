"""The gate before serving: checking a run, moving a pointer to it, and pruning old runs."""
