"""Whether `converged` can be trusted, over smooth functions of many kinds."""

import warnings

import numpy as np

import jaxreg
from tests.truth import true_error


def smooth_functions(dim, rng):
    """Peaks, fronts and oscillations, as sharp as the samples of each dimension can resolve."""
    s = {1: 30, 2: 4, 3: 1.5, 4: 0.6}[dim]
    centre, normal = rng.uniform(-0.7, 0.7, dim), rng.normal(size=dim)
    normal /= np.linalg.norm(normal)

    def squared(x):
        return np.square(s * (x - centre)).sum(axis=-1)

    return [
        lambda x: 1 / (1 + squared(x)),
        lambda x: np.exp(-2 * squared(x)),
        lambda x: np.sqrt(1 + squared(x)),
        lambda x: np.tanh(1.5 * s * (x - centre) @ normal),
        lambda x: np.sin(3 * s * x @ normal + 1) * np.exp(x[..., 0]),
        lambda x: np.cos(squared(x) / s),
        lambda x: np.log(1 + 0.3 / s + x[..., 0]) * np.cos(x[..., -1]),
    ]


def check_the_promise(x, functions, tols, **options):
    """Most fits converge, just the others warn, and none converges beyond five times its tol."""
    points = np.asarray(x.points) if isinstance(x, jaxreg.Grid) else x
    converged = []
    for f in functions:
        for tol in tols:
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = jaxreg.fit_adaptive(x, f(points), tol, **options)
            converged.append(bool(model.converged))
            assert converged[-1] != any(w.category is jaxreg.FitWarning for w in caught)
            assert not converged[-1] or true_error(model, f, 20_000) <= 5 * tol
    assert np.mean(converged) > 0.5


SIZES = [(1, 2000, [1e-3, 1e-6, 1e-9]), (2, 120, [1e-3, 1e-6]), (3, 26, [5e-3]), (4, 11, [1e-2])]
