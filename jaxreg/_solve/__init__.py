"""The routes of `fit` on scattered points, from `Problem` to `Solution`. Start at `scattered.py`.

The notation is that of `jaxreg._least_squares`. The *solver* is what the user asks for, and the
*route* is what in the end gave the result: on scattered points, "auto" holds the routes "cholesky",
"qr" and "svd". An *implementation* is the route "cholesky" in the form that suits a size.
"""
