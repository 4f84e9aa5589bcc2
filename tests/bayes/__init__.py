"""Tests of `jaxreg._bayes`."""
