"""Least squares subject to pins and bounds. Start at `solve_within` in `impose.py`."""
