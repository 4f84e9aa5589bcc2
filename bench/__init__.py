"""Benchmarks and experiments. Run them from the checkout, as in ``python -m bench.speed``."""
