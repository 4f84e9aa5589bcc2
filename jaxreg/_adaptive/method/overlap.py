"""The window of a box: its bounds, widened so that the fit extrapolates at no inner face."""

import numpy as np
from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.samples.source import Source, along, search_axes
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import count, select
from jaxreg._model.tree import open_ended

# Empirical. In mean spacings, the overlap of scattered samples up to 2-D. Above, where each spacing
# adds far more volume, it falls as 1 / dim^2. It is at most half the width of the box.
_SPACINGS = 2.5
_MAX_OVERLAP = 0.5
# Margins for rounding. In widths of a box, what a bare one keeps for samples just off a face.
_BARE_OVERLAP = 1e-5
# In grid spacings: how near a face counts as on it, and how far a window reaches past its last
# line, so that the line stays inside when a refit moves it a little.
_ON_FACE = 1e-3
_CLEARANCE = 1 / 32


def _grid_overlap(source: Source, bounds: Array) -> Array:
    """Windows out to the second grid line on or beyond each face.

    With the first, nothing is extrapolated. The second keeps the end of the window, where a fit
    to evenly spaced samples is worst, outside the box.
    """
    xp = namespace(bounds)
    last = xp.broadcast_to(count(source.axes < np.inf, axis=1) - 1, bounds.shape)
    # Each face lies between the lines with the numbers ``after - 1`` and ``after``.
    after = xp.clip(search_axes(source.axes, bounds), xp.minimum(1, last), last)
    below = along(source.axes, xp.maximum(after - 1, 0))
    above = along(source.axes, after)
    spacing = above - below
    on_or_below = xp.where(above - bounds <= _ON_FACE * spacing, after, after - 1)
    on_or_above = xp.where(bounds - below <= _ON_FACE * spacing, after - 1, after)
    lower = along(source.axes, xp.clip(on_or_below - 1, 0, last)) - _CLEARANCE * spacing
    upper = along(source.axes, xp.clip(on_or_above + 1, 0, last)) + _CLEARANCE * spacing
    return xp.stack([lower[:, 0], upper[:, 1]], axis=1)


def _widened(bounds: Array, share: Array) -> Array:
    xp = namespace(bounds)
    margin = share[:, None] * (bounds[:, 1] - bounds[:, 0])
    return xp.stack([bounds[:, 0] - margin, bounds[:, 1] + margin], axis=1)


def windows(
    plan: Plan, source: Source, bounds: Array, own: Array, overlap: Array, within: Array
) -> Array:
    """Windows for boxes with about ``own`` samples, bare unless they are to ``overlap``.

    None leaves ``within``, its parent's window. At the domain's faces, each reaches that far.
    """
    xp = namespace(bounds)
    if plan.grid:
        wide = _grid_overlap(source, bounds)
    else:
        spacing = xp.maximum(own, 1).astype(bounds.dtype) ** (-1 / plan.dim)
        spacings = min(_SPACINGS, 4 * _SPACINGS / plan.dim**2)
        wide = _widened(bounds, xp.minimum(spacings * spacing, _MAX_OVERLAP))
    bare = _widened(bounds, xp.full(len(bounds), _BARE_OVERLAP, bounds.dtype))
    wanted = select(overlap, wide, bare)
    lower, upper = open_ended(bounds, source.domain)
    lower = xp.maximum(xp.minimum(wanted[:, 0], lower), within[:, 0])
    upper = xp.minimum(xp.maximum(wanted[:, 1], upper), within[:, 1])
    return xp.stack([lower, upper], axis=1)
