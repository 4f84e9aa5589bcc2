"""Functions, data and switches that the tests share with the benchmarks."""
