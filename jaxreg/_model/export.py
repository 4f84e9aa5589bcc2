"""What numbers lose when they leave the Chebyshev basis. A plain call measures it, and tells."""

import jax.numpy as jnp
import numpy as np

from jaxreg._basis.transform import to_chebyshev
from jaxreg._core.convert import MAX_ROUNDING, AnyArray, is_traced
from jaxreg._core.platform import x64_advice
from jaxreg._core.sharding import on_this_host
from jaxreg._core.warn import warn
from jaxreg._space.index_set import IndexSet

# A Chebyshev series is itself uncertain by up to this many eps of its size.
_OWN_ROUNDING = 32


def monomial_error(
    indices: IndexSet, box: np.ndarray, chebyshev: np.ndarray, monomials: np.ndarray, eps: float
) -> np.ndarray:
    """How far the sum of ``monomials`` can be from the series on the box, for each of M outputs.

    Both are ``(K, M)``. The monomials may have been rounded in any way, and are summed to ``eps``.
    """
    # In the variables x / 2^power, which are at most 1, nothing leaves the range of float64.
    reach, powers = np.frexp(np.abs(box).max(axis=0).astype(float))
    shifts = (indices.exponents @ powers)[:, None].astype(np.int32)
    with np.errstate(all="ignore"):
        scaled = np.ldexp(monomials.real.astype(float), shifts)
        if np.iscomplexobj(monomials):
            scaled = scaled + 1j * np.ldexp(monomials.imag.astype(float), shifts)
        back = to_chebyshev("monomial", indices, None, np.ldexp(box.astype(float), -powers), scaled)  # type: ignore[arg-type]
        largest_terms = (reach**indices.exponents).prod(axis=1) @ np.abs(scaled)
        error = np.abs(back - chebyshev).sum(axis=0) + eps / 2 * largest_terms
    return np.where(np.isnan(error), np.inf, error)


def check_monomials(
    indices: IndexSet, box: AnyArray, chebyshev: AnyArray, monomials: AnyArray
) -> None:
    """Warn, with the error that they carry, if ``monomials`` misrepresent a Chebyshev series.

    Both are ``(*batch, K, *out)``, and the box is ``(*batch, 2, dim)``. Traced ones pass unchecked.
    """
    if is_traced(box, chebyshev, monomials) or not on_this_host((box, chebyshev, monomials)):
        return
    eps = float(jnp.finfo(chebyshev.dtype).eps)
    errors, variations, constants = _measure(indices, box, chebyshev, monomials, eps)
    # Two thirds of the digits may go, as long as no more is lost than rounding may take from x.
    share = min(eps ** (1 / 3), MAX_ROUNDING)
    harmful = errors > share * variations + _OWN_ROUNDING * eps * (constants + variations)
    if not harmful.any():
        return
    worst = np.where(harmful, errors, 0).argmax()
    warn(
        f"In {chebyshev.dtype}, the monomial coefficients carry an error of up to "
        f"{errors[worst]:.1e} on the domain, where the polynomial varies by about "
        f"{variations[worst]:.1e}: their terms cancel, underflow or overflow. Centre and scale x "
        f'before the fit, lower the degree, or export the "chebyshev" basis{_wider(chebyshev)}.'
    )


def _measure(
    indices: IndexSet, box: AnyArray, chebyshev: AnyArray, monomials: AnyArray, eps: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each output of each model: the error, the variation and the size of the constant."""
    boxes = np.asarray(box).reshape(-1, 2 * indices.dim)
    wide = np.result_type(float, complex if jnp.iscomplexobj(chebyshev) else float)
    shape = len(boxes), len(indices), chebyshev.size // max(len(boxes) * len(indices), 1)
    series, exported = (np.asarray(a, wide).reshape(shape) for a in (chebyshev, monomials))
    errors = np.zeros(series[:, 0].shape)
    for corners in np.unique(boxes[np.isfinite(boxes).all(axis=1)], axis=0):
        members = (boxes == corners).all(axis=1)
        columns = np.hstack(list(series[members])), np.hstack(list(exported[members]))
        found = monomial_error(indices, corners.reshape(2, -1), *columns, eps)
        errors[members] = found.reshape(members.sum(), shape[2])
    return errors.ravel(), np.abs(series[:, 1:]).sum(axis=1).ravel(), np.abs(series[:, 0]).ravel()


def check_variances(covariance: AnyArray, positive: AnyArray) -> None:
    """Warn if variances that should be ``positive`` ``(..., K)`` left the range of their dtype."""
    if is_traced(covariance, positive) or not on_this_host((covariance, positive)):
        return
    variances = np.asarray(covariance).diagonal(axis1=-2, axis2=-1)
    held = np.isfinite(variances) & (variances >= np.finfo(variances.dtype).tiny)
    lost = np.asarray(positive) & ~held
    if lost.any():
        warn(
            f"{lost.sum()} of {lost.size} variances underflow or overflow {variances.dtype}, so "
            "they and their covariances are wrong; the first is that of coefficient "
            f"{np.argwhere(lost)[0, -1]}. Scale x and y to about 1 before the fit"
            f"{_wider(covariance)}."
        )


def _wider(array: AnyArray) -> str:
    return "" if jnp.finfo(array.dtype).bits == 64 else f", or {x64_advice()}"
