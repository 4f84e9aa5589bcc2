"""Tests of `jaxreg._storage`."""
