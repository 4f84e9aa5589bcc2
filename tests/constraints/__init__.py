"""Tests of `jaxreg._constraints`."""
