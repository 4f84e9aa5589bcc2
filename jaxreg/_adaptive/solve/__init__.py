"""Least squares in one box, and the coefficients of a finished tree with their derivatives."""
