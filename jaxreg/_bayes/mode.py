"""The algorithms in which learning on the host differs from learning in a trace.

A plain call learns `ON_HOST`, wherever its samples lie, and `traced.py` learns `TRACED`. The code
that they share is given the mode, and asks its arrays only for the spelling of a formula.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxreg._core.convert import AnyArray
from jaxreg._least_squares import ridge


class Mode(NamedTuple):
    """Where the prior is learnt. The host may branch on values, and change its shapes."""

    fixed_shapes: bool
    factor_ridge: Callable[[AnyArray], ridge.RidgeFactor]
    ridge_inverse: Callable[[AnyArray], AnyArray]


ON_HOST = Mode(False, ridge.factor_ridge_on_host, ridge.ridge_inverse_on_host)
TRACED = Mode(True, ridge.factor_ridge, ridge.ridge_inverse)
