"""The choice of degree for ``fit(x, y, "auto")``."""
