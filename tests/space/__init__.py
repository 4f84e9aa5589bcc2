"""Tests of `jaxreg._space`."""
