"""Runs one stage: takes the lock, skips it if it is current, and starts what it runs on.

Spark and TensorFlow are imported only when a stage needs them.
"""
