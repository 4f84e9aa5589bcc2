"""The main job, end to end: real data through the accelerators' programs, against the CPU's."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._core.platform import emulating_accelerator
from tests.compiling import quick_jit
from tests.truth import close, jacksboro

pytestmark = [pytest.mark.slow, pytest.mark.spare_threads]


def on(platform, f, *arrays):
    """The value of f, and the gradient of its squares in the last array."""

    def both(*arrays):
        values, pull_back = jax.vjp(lambda last: f(*arrays[:-1], last), arrays[-1])
        return values, pull_back(values)[0]

    with emulating_accelerator(platform):
        return quick_jit(both)(*arrays)


def terrain():
    """Points ``(rows, columns, 2)`` in degrees from a corner, and elevations in metres."""
    latitude, longitude, z = jacksboro()
    points = np.stack(np.meshgrid(latitude, longitude, indexing="ij"), axis=-1)
    return (points - points[0, 0]).astype(np.float32), z.astype(np.float32)


def test_a_batch_of_tiles(x32):
    def tiles(array):
        blocks = array[:160, :160].reshape(10, 16, 10, 16, *array.shape[2:]).swapaxes(1, 2)
        return blocks.reshape(100, 256, *array.shape[2:]).copy()

    x, z = map(tiles, terrain())
    x[7, :, 0] = x[7, 0, 0]  # a single survey line, which loses rank
    smoothed = jax.vmap(lambda x, z: jaxreg.fit(x, z, 5)(x))
    expected = on("cpu", smoothed, x, z)
    assert np.median(np.abs(expected[0] - z)) < 10
    for platform in "gpu", "tpu":
        for found, value in zip(on(platform, smoothed, x, z), expected, strict=True):
            close(found, value, 1e-4)


def test_an_adaptive_fit(x32, rng):
    x, z = (array[:64, :64].reshape(4096, *array.shape[2:]) for array in terrain())
    train, new = np.split(rng.permutation(4096), [2000])

    def predicted(z):
        return jaxreg.fit_adaptive(x[train], z, max_degree=5, max_depth=2)(x[new])

    expected = on("cpu", predicted, z[train])
    assert np.std(expected[0] - z[new]) < 0.25 * np.std(z)
    for found, value in zip(on("gpu", predicted, z[train]), expected, strict=True):
        close(found, value, 1e-3)
