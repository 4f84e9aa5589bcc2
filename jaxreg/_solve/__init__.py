"""Least-squares solvers in the Chebyshev basis. They trust their input."""
