"""Tests of `jaxreg._fit`."""
