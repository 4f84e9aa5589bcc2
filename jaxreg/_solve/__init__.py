"""Least squares: one core, and the routes of `fit` on top of it. They trust their input.

Throughout, R is the ``(N, K)`` matrix of K terms at N samples, W holds the weights, y has M
columns, and ``G = R^T W R + penalty`` is the Gram matrix. The core knows a problem by three parts:

- a *design* (`design.py`) multiplies by the rows of R that belong to some samples;
- a *fold* (`fold.py`) sums a function over all samples, a chunk at a time;
- a *factor* (`factor.py`) solves with L and its transpose, for ``G = L L^T``.

`refine.py`, `nested.py`, `constraints.py` and `implicit.py` are written on those parts alone. What
takes an ``AnyArray`` also runs on NumPy arrays, and then compiles nothing.

The *solver* is what the user asks for, the *method* what is compiled for that, and the *route* what
in the end gave the result: the method "auto" holds the routes "cholesky", "qr" and "svd". An
*implementation* is the route "cholesky" in the form that suits a size.
"""
