"""Tests of `jaxreg._diagnostics`."""
