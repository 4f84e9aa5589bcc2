"""From a task to least-squares problems: one for each group of outputs that share their weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import nan_unless
from jaxreg._input.samples import valid_weights
from jaxreg._input.task import Task
from jaxreg._solve.problem import Problem


def over_groups(task: Task, f: Callable[..., Any], box: Array, *extras: Any) -> Any:
    """Stack ``f(problem, scale, *extras)`` over the groups of outputs.

    The problem's weights and ridge are divided by ``scale``, which keeps sums in range. The
    arrays of ``extras`` have the groups along their second axis.
    """
    points, values, weights = task.samples.grouped()
    ridge = jnp.asarray(task.ridge)

    def group(y: Array, w: Array | None, *extras: Any) -> Any:
        valid = ridge >= 0
        scale = jnp.ones((), box.dtype)
        if w is not None:
            valid &= valid_weights(w[:, None])[0]
            scale = lax.stop_gradient(w.max())
        # A NaN box spoils every result, and keeps the slower routes from running.
        spoilt = nan_unless(valid, box)
        scaled = None if w is None else w / scale
        return f(Problem(points, y, scaled, spoilt, ridge / scale), scale, *extras)

    if values.shape[1] > 1:
        return jax.vmap(group, in_axes=1)(values, weights, *extras)
    result = group(*jax.tree.map(lambda a: a[:, 0], (values, weights, *extras)))
    return jax.tree.map(lambda a: a[None], result)
