"""Tests of `jaxreg._least_squares`."""
