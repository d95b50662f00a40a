"""Arithmetic that every estimator uses. It holds no attribute."""
