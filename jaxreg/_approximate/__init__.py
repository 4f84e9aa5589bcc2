"""Piecewise interpolation of a function that can be called."""
