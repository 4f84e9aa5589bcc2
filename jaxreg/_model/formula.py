"""A polynomial as text, in monomials."""

import numpy as np

from jaxreg._basis.transform import from_chebyshev
from jaxreg._core.convert import MAX_ROUNDING
from jaxreg._core.warn import warn
from jaxreg._model.export import monomial_error
from jaxreg._space.index_set import IndexSet

# Roundings, in the coefficients' precision or to the digits shown, that count as none.
_ROUNDINGS = 32


def write(
    indices: IndexSet, box: np.ndarray, chebyshev: np.ndarray, names: list[str], digits: int
) -> str:
    """The formula of the ``(K,)`` series. It warns if the text, as rounded, gives other values."""
    eps = float(np.finfo(chebyshev.dtype).eps)
    series = chebyshev.astype(np.result_type(chebyshev, float))[:, None]
    box = box.astype(float)
    constant = np.abs(series[0]).sum()
    variation = np.abs(series[1:]).sum()
    with np.errstate(all="ignore"):
        exact = np.asarray(from_chebyshev("monomial", indices, None, box, series))[:, 0]  # type: ignore[arg-type]
        largest_values = np.abs(exact) * (np.abs(box).max(axis=0) ** indices.exponents).prod(axis=1)
    is_noise = largest_values < eps * (constant + _ROUNDINGS * variation)
    shown = np.array([type(c)(_number(c, digits)) for c in np.where(is_noise, 0, exact).tolist()])

    (error,) = monomial_error(indices, box, series, shown[:, None], float(np.finfo(float).eps))
    rounding = _ROUNDINGS * max(eps, 10.0**-digits) * (constant + variation)
    if error > MAX_ROUNDING * variation + rounding:
        warn(
            f"With {digits} digits, the formula carries an error of up to {error:.1e} on the "
            f"domain, where the polynomial varies by about {variation:.1e}: its terms cancel. Ask "
            "for more digits, centre and scale x before the fit, or lower the degree."
        )
    rows = zip(shown.tolist(), indices.exponents, strict=True)
    terms = [_term(c, exponents, names, digits) for c, exponents in rows if c != 0]
    signed = [f"- {term[1:]}" if term.startswith("-") else f"+ {term}" for term in terms[1:]]
    return " ".join(terms[:1] + signed) or "0"


def _number(value: complex, digits: int) -> str:
    text = f"{value:.{digits}g}"
    return f"({text})" if isinstance(value, complex) else text


def _term(coefficient: complex, exponents: np.ndarray, names: list[str], digits: int) -> str:
    pairs = zip(names, exponents, strict=True)
    powers = " ".join(name if n == 1 else f"{name}^{n}" for name, n in pairs if n)
    number = _number(coefficient, digits)
    if powers and number in ("1", "-1"):
        return number[:-1] + powers
    return f"{number} {powers}".strip()
