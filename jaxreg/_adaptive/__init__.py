"""Adaptive regression: the search for a partition, and the piecewise model."""
