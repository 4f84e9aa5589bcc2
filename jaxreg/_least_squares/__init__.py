"""The parts of least squares. They know nothing of where samples come from, and trust their input.

Throughout, R is the ``(N, K)`` matrix of K terms at N samples, W holds the weights, y has M
columns, and ``G = R^T W R + penalty`` is the Gram matrix. A problem is known by three parts:

- a *design* (`design.py`) multiplies by the rows of R that belong to some samples;
- a *fold* (`fold.py`) sums a function over all samples, a chunk at a time;
- a *factor* (`factor.py`) solves with L and its transpose, for ``G = L L^T``.

`refine.py`, `nested.py` and `implicit.py` are written on those parts alone. What takes an
``AnyArray`` also runs on NumPy arrays, and then compiles nothing.
"""
