"""Measures upl_dist beside its peers. Run `python -m benchmarks --help`."""
