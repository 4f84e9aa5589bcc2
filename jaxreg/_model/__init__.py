"""The polynomial, and what it shares with the piecewise model."""
