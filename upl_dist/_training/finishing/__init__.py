"""From trained tables to a published model: biases, new items, the refit and the files."""
