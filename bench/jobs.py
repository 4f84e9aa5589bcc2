"""What users run on an accelerator: in float32, at their sizes, alone, batched and under grad.

`compilers.py` compiles these jobs for a TPU and a GPU, and `device.py` runs and checks them.
"""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxreg
from bench import references
from bench.common import chebyshev_matrix
from jaxreg import Polynomial, diagnostics

BOX = {"domain": (-1, 1)}
EVERY_FORM = ("alone", "batched grad")
BATCHES = ("batched", "batched grad")


@dataclasses.dataclass(frozen=True)
class Job:
    """A function of some arrays, in one form. Gradients are in the last array."""

    name: str
    ours: Callable
    truth: Callable  # of one problem, in float64
    draw: Callable  # from a generator and the shape of the batch, the arrays
    by_hand: Callable | None = None
    batch: int = 16
    tol: float = 1e-4  # relative to the largest value of each result
    step: float = 1e-4  # of central differences, relative to the size of the last array
    sharded: bool = False  # by rows, over up to four devices
    form: str = "alone"

    @property
    def title(self):
        words = [f"{self.batch:,} at once"] * self.is_batched + ["grad"] * self.is_gradient
        return ", ".join([self.name, *words])

    @property
    def is_batched(self):
        return "batched" in self.form

    @property
    def is_gradient(self):
        return "grad" in self.form

    def arrays(self):
        drawn = self.draw(np.random.default_rng(0), (self.batch,) * self.is_batched)
        return [array.astype(np.float32) for array in drawn]

    def program(self, f):
        """`ours` or `by_hand` in this form, under ``jit``."""
        if self.is_gradient:
            f = partial(_gradient, f)
        return jax.jit(jax.vmap(f) if self.is_batched else lambda *arrays: f(*arrays))


def loss(results):
    return sum((result**2).mean() for result in jax.tree.leaves(results))


def _gradient(f, *arrays):
    return jax.grad(lambda last: loss(f(*arrays[:-1], last)))(arrays[-1])


def _in_forms(forms, *fields, **options):
    return [Job(*fields, **options, form=form) for form in forms]


# The data


def _points(rng, lead, count, dim):
    """Spread over the domain even if they are few, so that hand-written code can cope."""
    ranks = rng.permuted(np.broadcast_to(np.arange(count), (*lead, dim, count)), axis=-1)
    return (2 * (ranks + rng.random(ranks.shape)) / count - 1).swapaxes(-1, -2)


def _samples(count, dim, rng, lead):
    x = _points(rng, lead, count, dim)
    return x, np.sin(2.5 * x.sum(axis=-1)) + rng.normal(0, 0.1, x.shape[:-1])


def _with_a_constant_column(rng, lead):
    x, y = _samples(100, 2, rng, lead)
    x[0, :, 1] = 0.25
    return x, y


def _series(count, dim, degree, rng, lead):
    terms = references.exponents(dim, degree)
    series = rng.normal(size=(*lead, len(terms))) * 0.8 ** terms.sum(axis=1)
    return _points(rng, lead, count, dim), series


def _shapes(count, dim, rng, lead):
    """Points, and the parameters of a `_bump`."""
    return _points(rng, lead, count, dim), rng.uniform(0.8, 1.2, (*lead, 2))


def _bump(x, shape):
    return shape[0] / (1 + 2 * shape[1] * ((x - 0.2) ** 2).sum(axis=-1))


def _bump_at_new_points(x, shape):
    return _bump(0.9 * x[:100], shape)


# Least squares


def _fit(degree, x, y, **options):
    return jaxreg.fit(x, y, degree, **BOX, **options).chebyshev


def _normal_equations(degree, x, y):
    matrix = chebyshev_matrix(x, degree, by="recurrence")
    gram, rhs = (jnp.matmul(matrix.T, a, precision="highest") for a in (matrix, y))
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), rhs)


def _fits(forms, count, dim, degree, solver="auto", name="", **options):
    name = f"fit{name}, {count:,} points in {dim}-D, degree {degree}"
    name += "" if solver == "auto" else f", solver={solver}"
    fields = partial(_fit, degree, solver=solver), partial(references.fit, degree=degree)
    options = {"draw": partial(_samples, count, dim)} | options
    return _in_forms(forms, name, *fields, by_hand=partial(_normal_equations, degree), **options)


def _many_outputs(rng, lead):
    x, y = _samples(4096, 2, rng, lead)
    return x, y[:, None] + rng.normal(0, 0.1, (4096, 1000))


def _on_grid(axes, y):
    return _fit(12, jaxreg.Grid(*axes.T), y)


def _on_grid_truth(axes, y):
    points = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1).reshape(-1, 2)
    return references.fit(points, y.ravel(), 12)


def _grid_samples(rng, lead):
    return _points(rng, lead, 128, 2), rng.normal(1, 1, (*lead, 128, 128))


def _with_slopes(x, y):
    return _fit(6, x, y, gradients=2 * y[:, None], gradient_weights=1.0, through=([[0.0]], [0.0]))


def _stream(x, y):
    def add(state, chunk):
        return state.add(*chunk), None

    chunks = x.reshape(-1, 1000, 2), y.reshape(-1, 1000)
    return jax.lax.scan(add, jaxreg.Accumulator.start(2, 4, **BOX), chunks)[0].solve().chebyshev


def _least_squares():
    line = partial(_samples, 200, 1)
    return [
        *_fits(("alone", "grad"), 100_000, 2, 8),
        *_fits(BATCHES, 20, 1, 2, batch=100_000),
        *_fits(BATCHES, 400, 2, 8, batch=1024),
        *_fits(["batched"], 400, 2, 8, "cholesky", batch=1024),
        *_fits(["alone"], 1_000_000, 2, 4, "qr"),
        *_fits(["batched"], 400, 2, 4, "lstsq"),
        *_fits(["alone"], 4096, 2, 8, name=" of 1,000 outputs", draw=_many_outputs),
        *_fits(["alone"], 1_000_000, 2, 4, name=" over four devices", sharded=True),
        Job(
            "fit, 100 points in 2-D, degree 4, one of lost rank",
            lambda x, y: jaxreg.fit(x, y, 4, **BOX)(x),
            partial(references.fitted, degree=4),
            _with_a_constant_column,
            batch=4096,
            form="batched",
        ),
        *_in_forms(EVERY_FORM, "fit, 128 x 128 grid", _on_grid, _on_grid_truth, _grid_samples),
        *_in_forms(
            EVERY_FORM,
            "fit with Huber's loss",
            partial(_fit, 4, loss="huber"),
            partial(references.huber, degree=4),
            line,
            batch=1000,
            tol=1e-3,
        ),
        *_in_forms(
            ("batched", "grad"),
            "rising fit",
            partial(_fit, 6, constraints=[jaxreg.Constraint(1, lower=0)]),
            partial(references.rising, degree=6),
            line,
            batch=1000,
            tol=1e-3,
            step=5e-3,  # It spans many of the cells at which the reference holds its bound.
        ),
        *_in_forms(
            ["batched grad"],
            "fit with slopes, through a point",
            _with_slopes,
            lambda x, y: references.with_slopes_through_zero(x, y, 2 * y, 6),
            line,
        ),
        *_in_forms(
            EVERY_FORM,
            "stream of 100 chunks",
            _stream,
            partial(references.fit, degree=4),
            partial(_samples, 100_000, 2),
        ),
    ]


# Polynomials and diagnostics


def _polynomial(dim, degree, series):
    return Polynomial(series, jaxreg.index_set(dim, degree), basis="chebyshev")


def _calculus(x, series):
    poly = _polynomial(2, 6, series)
    return (
        poly.diff((1, 0))(x),
        poly.antiderivative((1, 0))(x),
        (poly * poly)(x),
        poly.coefficients("legendre"),
        poly.integrate(),
        diagnostics.mean(poly),
        diagnostics.variance(poly),
        diagnostics.sobol_indices(poly)[0][0],
    )


def _roots_and_extremes(model):
    return jnp.nansum(model.roots()), model.minimum()[1], model.maximum()[1]


def _interpolation(x, shape):
    poly = jaxreg.interpolate(lambda t: _bump(t, shape), 2, 24)
    matrix = jaxreg.design_matrix(0.9 * x[:100], poly.index_set, "chebyshev")
    return jnp.matmul(matrix, poly.chebyshev, precision="highest")


def _uncertainty(x, y):
    return (
        diagnostics.leverages(x, 4, **BOX),
        diagnostics.leave_one_out(x, y, 4, **BOX),
        diagnostics.degree_curve(x, y, 4, **BOX),
        diagnostics.covariance(x, y, 4, "chebyshev", **BOX),
        diagnostics.standard_error(x, y, 4, x, **BOX),
    )


def _stability(x):
    indices = jaxreg.index_set(1, 6)
    return (
        diagnostics.condition_number(x, 6, **BOX),
        diagnostics.lebesgue_function(x, indices),
        diagnostics.lebesgue_constant(indices),
        diagnostics.approximation_factor(x, 6, **BOX),
        diagnostics.error_bound(x, x[:, 0], 6, 1.0, **BOX),
    )


def _polynomials():
    every_form = partial(_in_forms, EVERY_FORM)
    return [
        *every_form(
            "polynomial at 100,000 points in 2-D, degree 8",
            lambda x, series: _polynomial(2, 8, series)(x),
            lambda x, series: references.matrix(x, 8) @ series,
            partial(_series, 100_000, 2, 8),
            lambda x, c: jnp.matmul(chebyshev_matrix(x, 8, "recurrence"), c, precision="highest"),
        ),
        *every_form(
            "calculus and moments",
            _calculus,
            partial(references.calculus, degree=6),
            partial(_series, 200, 2, 6),
        ),
        *_in_forms(
            ("batched", "grad"),
            "roots and extrema, degree 12",
            lambda _, series: _roots_and_extremes(_polynomial(1, 12, series)),
            lambda _, series: references.roots_and_extremes(series),
            partial(_series, 1, 1, 12),
            batch=1000,
        ),
        *every_form(
            "minimum in 2-D",
            lambda _, series: _polynomial(2, 6, series).minimum()[1],
            lambda _, series: references.minimum(series, 6),
            partial(_series, 1, 2, 6),
        ),
        *every_form(
            "interpolate", _interpolation, _bump_at_new_points, partial(_shapes, 100, 2), tol=1e-3
        ),
        *every_form(
            "uncertainty",
            _uncertainty,
            partial(references.uncertainty, degree=4),
            partial(_samples, 1000, 2),
        ),
        *every_form(
            "stability",
            _stability,
            partial(references.stability, degree=6),
            lambda rng, lead: [_points(rng, lead, 200, 1)],
            tol=1e-2,  # The Lebesgue constant is found by a search.
        ),
    ]


# Fits and polynomials as layers; `layers.py` times such jobs.

_SHARED = np.linspace(-1, 1, 100, dtype=np.float32)[:, None]
_PENALTIES = 0.01 * (1.0 + references.exponents(3, 3).sum(axis=1) ** 2)


def _masked_series(rng, lead):
    y = np.sin(2.5 * _SHARED[:, 0]) + rng.normal(0, 0.1, (*lead, len(_SHARED)))
    return rng.uniform(0.5, 2, y.shape) * (rng.random(y.shape) > 0.2), y


def _error_bars(weights, y):
    return diagnostics.statistics(_SHARED, y, 4, weights=weights, **BOX).standard_error(_SHARED)


def _task(count, dim, rng, lead):
    """Values, and then points: the gradient is in those."""
    return _samples(count, dim, rng, lead)[::-1]


def _online(y, x):
    def add(state, sample):
        return state.forget(0.99).add(*sample), None

    start = jaxreg.Accumulator.start(1, 4, **BOX)
    return jax.lax.scan(add, start, (x[:, None], y[:, None]))[0].solve(ridge=0.01).chebyshev


def _edges(rng, lead):
    return _points(rng, lead, 512, 32), rng.normal(size=(*lead, 32, 7, 32))


def _layer(x, series):
    return jax.vmap(lambda c, t: _polynomial(1, 6, c)(t), (0, 1))(series, x[..., None]).sum(axis=0)


def _layers():
    fading = 0.99 ** np.arange(100)[::-1]
    return [
        *_in_forms(
            BATCHES,
            "masked series on 100 shared points, degree 4",
            lambda w, y: _fit(4, _SHARED, y, weights=w),
            lambda w, y: references.ridge_fit(_SHARED.astype(float), y, w, 0, 4)[0],
            _masked_series,
            batch=20_000,
        ),
        *_in_forms(
            ["batched"],
            "masked series with standard errors",
            _error_bars,
            lambda w, y: references.error_bars(_SHARED.astype(float), y, w, 4),
            _masked_series,
            batch=20_000,
        ),
        *_in_forms(
            ["batched grad"],
            "few-shot head, 10 points in 3-D, a ridge for each term",
            lambda y, x: _fit(3, x, y, ridge=_PENALTIES),
            lambda y, x: references.ridge_fit(x, y, 1, _PENALTIES, 3)[0],
            partial(_task, 10, 3),
            batch=64,
        ),
        *_in_forms(
            ["batched grad"],
            "leave-one-out errors, 200 points in 2-D",
            lambda y, x: diagnostics.leave_one_out(x, y, 4, **BOX),
            lambda y, x: references.leave_one_out(x, y, 4)[1],
            partial(_task, 200, 2),
            batch=64,
        ),
        *_in_forms(
            ("alone", "grad"),
            "online regression that forgets",
            _online,
            lambda y, x: references.ridge_fit(x, y, fading, 0.01, 4)[0],
            partial(_task, 100, 1),
        ),
        *_in_forms(
            ["grad"],
            "layer of 32 x 32 polynomials",
            _layer,
            lambda x, series: sum(
                references.matrix(t[:, None], 6) @ c for t, c in zip(x.T, series, strict=True)
            ),
            _edges,
        ),
    ]


# Models that choose their own terms. Their truth is the function that was sampled.


def _bayesian(x, shape):
    poly, posterior = jaxreg.fit_bayesian(x, _bump(x, shape), 12, **BOX, full=True)
    new = 0.9 * x[:100]
    return poly(new), poly(new) + posterior.std(new), posterior.sample(jax.random.key(0), 1)(new)[0]


def _adaptive(x, shape, **options):
    return jaxreg.fit_adaptive(x, _bump(x, shape), **options)(0.9 * x[:100])


@functools.cache
def _pieces(dim):
    """Of a `_bump`. The search runs on the host, also while a job is traced."""
    with jax.core.eval_context():
        return jaxreg.approximate(partial(_bump, shape=(1, 1)), dim, 1e-5, max_degree=8)


def _piecewise_calculus(x, shape):
    pieces = _pieces(1).resample(partial(_bump, shape=shape))
    new = 0.9 * x[:100]
    models = pieces.smooth(), pieces.merge(24), pieces.refit(x, _bump(x, shape))
    values = [model(new) for model in (*models, pieces.antiderivative().diff(1))]
    return values, pieces.integrate(), _roots_and_extremes(pieces - 0.3)


def _piecewise_calculus_truth(x, shape):
    def f(t):
        return _bump(np.reshape(t, (-1, 1)), shape) - 0.3

    sides = [side for side in [(-1, 0.2), (0.2, 1)] if np.prod(f(side)) < 0]
    roots = sum(scipy.optimize.brentq(lambda t: f(t)[0], *side) for side in sides)
    integral = 2 * (f(references.CELLS).mean() + 0.3)
    return [_bump_at_new_points(x, shape)] * 4, integral, (roots, f(-1)[0], f(0.2)[0])


def _searches():
    new = _bump_at_new_points
    return [
        *_in_forms(
            EVERY_FORM,
            "fit_bayesian, 300 points in 2-D",
            _bayesian,
            lambda x, shape: (new(x, shape),) * 3,
            partial(_shapes, 300, 2),
            tol=2e-2,
        ),
        *_in_forms(
            ("alone", "batched", "grad"),
            "pieces at 100,000 points in 2-D",
            lambda x: _pieces(2)(x),
            partial(_bump, shape=(1, 1)),
            lambda rng, lead: [0.99 * _points(rng, lead, 100_000, 2)],
        ),
        *_in_forms(
            EVERY_FORM,
            "calculus of pieces, resample, refit and merge",
            _piecewise_calculus,
            _piecewise_calculus_truth,
            partial(_shapes, 2000, 1),
            tol=1e-3,
        ),
        *_in_forms(
            ("batched", "grad"),
            "fit_adaptive, 2,000 points in 2-D, max_degree 6",
            partial(_adaptive, tol=1e-3, max_degree=6),
            new,
            partial(_shapes, 2000, 2),
            batch=4,
            tol=3e-3,
        ),
        Job("fit_adaptive, 10,000 points in 2-D", _adaptive, new, partial(_shapes, 10_000, 2)),
    ]


JOBS = [*_least_squares(), *_polynomials(), *_layers(), *_searches()]


def select(words):
    """The jobs whose titles hold any of the words, or end in one that ends in $; or else all."""
    chosen = [job for job in JOBS if any(word in job.title + "$" for word in words)]
    if words and not chosen:
        raise SystemExit("No job matches. They are:\n" + "\n".join(job.title for job in JOBS))
    return chosen or JOBS


def placement(job, devices):
    """Where the arrays of a job lie."""
    if not job.sharded or len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    mesh = jax.sharding.Mesh(devices[: 4 if len(devices) >= 4 else 2], ("samples",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("samples"))
