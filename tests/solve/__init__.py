"""Tests of `jaxreg._solve`."""
