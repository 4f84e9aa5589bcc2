"""Plumbing that decides nothing: blocks of boxes, and the two ways to run the steps."""
