"""Tests of `jaxreg._adaptive`."""
