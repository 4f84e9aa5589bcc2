"""Tests of `jaxreg._input`."""
