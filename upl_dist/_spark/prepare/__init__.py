"""From a log to clicks, counts and propensities."""
