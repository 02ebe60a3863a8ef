"""Turns a catalogue's cells into features, with Arrow and NumPy alone."""
