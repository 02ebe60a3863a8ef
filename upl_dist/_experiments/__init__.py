"""Batches of runs: the demo, comparisons, tuning and the paper's tables."""
