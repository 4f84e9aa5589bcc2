"""Tests of `jaxreg._model`."""
