"""The one seam through which a model reaches the layers that make models.

`refit` and `resample` are methods of a `PiecewisePolynomial`, but they are fits, and the fitting
layers import that class. So `jaxreg/__init__.py` hands them down, once all layers are loaded.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jax import Array
from numpy.typing import ArrayLike

from jaxreg._space.grid import Grid

if TYPE_CHECKING:
    from jaxreg._model.piecewise import PiecewisePolynomial

_Model: TypeAlias = "PiecewisePolynomial"


class Fitters(NamedTuple):
    """Each fills the boxes of one model, not of a batch, with new coefficients."""

    refit: Callable[[_Model, ArrayLike | Grid, ArrayLike, ArrayLike | None], _Model]
    resample: Callable[[_Model, Callable[[Array], ArrayLike]], _Model]
