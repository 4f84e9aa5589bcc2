"""Tests of `jaxreg._approximate`."""
