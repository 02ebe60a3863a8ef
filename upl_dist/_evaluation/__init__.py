"""Measures a model against held-out clicks or a test log, and writes reports."""
