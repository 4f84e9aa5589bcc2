"""Array plumbing that knows nothing about polynomials."""
