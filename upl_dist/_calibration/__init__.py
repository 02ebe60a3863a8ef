"""Fits a trained model to a sample of randomly shown items. It needs NumPy alone."""
