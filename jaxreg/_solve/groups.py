"""From a task to least-squares problems: one for each group of outputs that share their weights."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.convert import PyTree
from jaxreg._core.linalg import nan_unless
from jaxreg._input.task import Task
from jaxreg._solve.penalty import capped
from jaxreg._solve.problem import Problem

T = TypeVar("T")


def over_groups(task: Task, f: Callable[..., T], box: Array, *extras: PyTree) -> T:
    """Stack ``f(problem, scale, *extras)`` over the groups of outputs.

    The problem's weights and ridge are divided by ``scale``, which keeps sums in range. The
    arrays of ``extras`` have the groups along their first axis.

    A group without weight has a fit only if the ridge and the domain define one. Otherwise its
    results are NaN, or 0 where they are not floats, and nothing depends on them in any derivative.
    """
    points, values, weights = task.samples.grouped()
    has_domain = task.domain is not None or weights is None or (weights != 0).any()

    def group(y: Array, w: Array | None, ridge: Array, *extras: PyTree) -> T:
        valid = (ridge >= 0).all()
        if w is None:  # A NaN box spoils every result, and keeps the slower routes from running.
            problem = Problem(points, y, None, nan_unless(valid, box), capped(ridge))
            return f(problem, jnp.ones((), box.dtype), *extras)
        valid &= ((w >= 0) & (w < np.inf)).all()
        heaviest = lax.stop_gradient(w.max())
        void = valid & (heaviest == 0) & ~((ridge > 0).all() & has_domain)
        # So do NaN weights. They leave the box alone, which a batch may share with its points.
        scale = nan_unless(valid, jnp.where(heaviest > 0, heaviest, 1))
        # In place of no fit, the fast route finds that of a ridge.
        problem = Problem(points, y, w / scale, box, jnp.where(void, 1, capped(ridge / scale)))
        return _blanked(void, f(problem, scale, *_blanked(void, extras, 0)), np.nan)

    ridge = jnp.asarray(task.ridge)
    if values.shape[1] > 1:
        own = ridge.shape[1:] == values.shape[1:2]
        axes = 1, 1, 1 if own else None, *[0] * len(extras)
        return jax.vmap(group, axes)(values, weights, ridge[..., None] if own else ridge, *extras)
    samples = jax.tree.map(lambda a: a[:, 0], (values, weights))
    result = group(*samples, ridge, *jax.tree.map(lambda a: a[0], extras))
    return jax.tree.map(lambda a: a[None], result)


def _blanked(void: Array, tree: T, fill: float) -> T:
    """Where ``void``, floats are ``fill`` and all else 0. A selection stops NaN in reverse mode."""

    def blank(array: Array) -> Array:
        return jnp.where(void, np.array(fill if array.dtype.kind == "f" else 0, array.dtype), array)

    return jax.tree.map(blank, tree)
