"""The five experiments of the paper: ``python -m bench.paper``."""
