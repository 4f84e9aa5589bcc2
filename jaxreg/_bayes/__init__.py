"""Bayesian regression, which learns from the samples which terms matter."""
