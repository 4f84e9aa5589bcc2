"""Blocks of boxes under vmap: the paper's literal method, and the accelerator's settings."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._adaptive import report
from jaxreg._adaptive.method import search
from jaxreg._adaptive.run import blocks, steps
from jaxreg._core import lapack
from jaxreg._core.platform import emulating_accelerator
from tests.cases import loops
from tests.truth import close

X = np.random.default_rng(2).uniform(-1, 1, (1024, 2))
PEAK = 1 / (1 + 2 * np.square(X - 0.3).sum(axis=-1))


@pytest.mark.parametrize("floats", [100, 2**19, 2**24, 2**26])
@pytest.mark.parametrize(("boxes", "siblings"), [(5, 4), (9, 8), (3000, 2), (60_000, 16)])
def test_siblings_share_a_block_in_bounded_space(floats, boxes, siblings):
    with emulating_accelerator():
        size = blocks.block_size(floats, boxes, siblings)
    assert size % siblings == 0
    assert size == siblings or size * floats <= 2**25
    assert size <= boxes


@pytest.mark.parametrize("batch", [(), (5,), (2, 3)])
def test_the_boxes_of_a_batch_wait_in_one_queue(batch, rng):
    chosen, items = rng.random((*batch, 9)) < 0.4, rng.normal(size=(*batch, 9))
    factor, lanes = rng.normal(size=batch), []

    def work(item, factor):
        value, slot = item
        jax.debug.callback(lanes.append, value)
        return value * factor, blocks.Slotted(jnp.stack([8 - slot, 9]), jnp.stack([value, 7.0]))

    def run(chosen, items, factor):
        results = jnp.zeros(9), jnp.zeros(9)
        return blocks.in_blocks(work, 1, results, chosen, (items, jnp.arange(9)), factor)

    for _ in batch:
        run = jax.vmap(run)
    with emulating_accelerator():
        products, mirrored = jax.block_until_ready(jax.jit(run)(chosen, items, factor))
    jax.effects_barrier()
    assert np.array_equal(products, chosen * items * factor[..., None])
    assert np.array_equal(mirrored, (chosen * items)[..., ::-1])
    assert chosen.sum() <= len(lanes) < chosen.sum() + factor.size  # Only the last block is padded.


@pytest.mark.slow
@pytest.mark.spare_threads
def test_64_searches_take_about_the_loop_steps_of_the_longest(rng):
    x, ys = loops.fronts(64, 256, 1)
    ys[::4] += rng.normal(0, 0.01, (16, 256))  # These are shrunk.

    def fit(y):
        return jaxreg.fit_adaptive(x, y, 1e-3, max_degree=6, max_depth=3)

    alone = loops.counting(fit)
    models, trips = zip(*map(alone, ys), strict=True)
    batch, (together, _) = loops.counting(jax.vmap(fit))(ys)
    assert together <= 4 * max(steps for steps, _ in trips)
    assert len(set(batch.num_leaves.tolist())) > 3
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *models)
    assert np.array_equal(batch.degrees, stacked.degrees)
    close(batch(x), stacked(x), 1e-10)
    close(batch.error_estimate, stacked.error_estimate, 1e-8)


@pytest.mark.slow
def test_a_plain_call_fits_only_the_boxes_that_wait(monkeypatch):
    fitted, waiting, call = [], [], steps.Host.call

    def counted(run, step, *args, **options):
        if options.get("f") is search._fit_box:
            fitted.extend(args[0].bounds)
        return call(run, step, *args, **options)

    monkeypatch.setattr(steps.Host, "call", counted)
    t = np.linspace(-1, 1, 200)
    listening = contextlib.nullcontext(lambda depth, boxes: waiting.append(boxes))
    monkeypatch.setattr(report, "progress_bar", lambda plan, show: listening)
    model = jaxreg.fit_adaptive(t, np.abs(t - 0.5), 1e-9, max_degree=3, max_depth=3)
    assert model.num_leaves == 3
    assert len(fitted) == sum(waiting)
    assert all(lower < upper for lower, upper in fitted)


@pytest.mark.slow
def test_the_fast_route_gives_the_partition_and_values_of_lstsq(monkeypatch):
    batches, lstsq = [], lapack.lstsq

    @jax.custom_batching.custom_vmap
    def watched(matrix):
        return matrix

    @watched.def_vmap
    def _(size, batched, matrix):
        batches.append(size)
        return matrix, True

    monkeypatch.setattr("jaxreg._adaptive.box.literal.lstsq", lambda a, *b: lstsq(watched(a), *b))
    for criterion in "residual", "validated":
        options = {"split": "all", "criterion": criterion, "max_degree": 5, "max_depth": 3}
        fast = jaxreg.fit_adaptive(X, PEAK, 3e-3, **options)
        literal = jaxreg.fit_adaptive(X, PEAK, 3e-3, solver="lstsq", **options)
        assert literal.converged
        assert literal.num_leaves > 4
        assert np.array_equal(fast.boxes, literal.boxes)
        assert np.array_equal(fast.degrees, literal.degrees)
        close(fast(X), literal(X), 1e-11)
    assert set(batches) == {4}


@pytest.mark.slow
def test_lstsq_sees_all_samples_where_each_output_has_its_own():
    x = np.linspace(-1, 1, 1000)
    y = np.outer(1 + x, np.arange(1, 6))
    weights = np.arange(1000)[:, None] // 200 == np.arange(5)[None]
    model = jaxreg.fit_adaptive(x, y, 1e-6, weights=weights, solver="lstsq", max_depth=0)
    close(model(x), y, 1e-9)


@pytest.mark.slow
@pytest.mark.spare_threads
def test_the_accelerators_blocks_give_the_same_model(rng):
    t = np.sort(X[:, 0])
    y = np.abs(t - 0.3) + np.sin(9 * t) + rng.normal(0, 0.01, len(t))

    def fit():
        return jaxreg.fit_adaptive(t, y, max_degree=4, max_depth=3)

    expected = fit()
    with emulating_accelerator():
        model = fit()
        close(model(t), expected(t), 1e-10)
    assert np.array_equal(model.degrees, expected.degrees)
    assert model.num_leaves > 2


@pytest.mark.slow
@pytest.mark.spare_threads
def test_the_accelerators_ladders_and_pieces_in_two_and_three_dimensions():
    """One dimension has neither a degree for each axis nor a CPU's way to evaluate on a grid."""

    def kinked(x):
        return np.abs(x[..., 0]) * (1 + x[..., 1] ** 2) + x[..., -1] ** 3 + 1e-3 * np.sin(x[..., 1])

    options = {"domain": (-1, 1), "max_degree": 6, "max_depth": 1}  # The kink is on a face.
    axis = np.linspace(-1, 1, 16)
    for x, points in (X, X), (cube := jaxreg.Grid(axis, axis, axis), np.asarray(cube.points)):
        grid = jaxreg.Grid(*[np.linspace(-0.9, 0.9, 24)] * points.shape[-1])
        new = np.asarray(grid.points)
        expected = jaxreg.fit_adaptive(x, kinked(points), 1e-5, **options)
        with emulating_accelerator():
            model = jaxreg.fit_adaptive(x, kinked(points), 1e-5, **options)
            on_grid, at_points = model(grid), model(new)
        assert model.num_leaves > 1
        assert np.array_equal(model.boxes, expected.boxes)
        assert np.array_equal(model.axis_degrees, expected.axis_degrees)
        close(on_grid, expected(grid), 1e-11)
        close(at_points, on_grid, 1e-12)
        assert np.abs(at_points - kinked(new)).max() <= 5e-5
