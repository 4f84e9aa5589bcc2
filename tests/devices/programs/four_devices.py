"""Run by tests/devices/test_sharding.py: the number of devices must be set before JAX starts."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxreg
from tests.truth import close, least_squares, runge, vandermonde

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType[sys.argv[1]],))
rng = np.random.default_rng(0)
AT = np.array([[0.1, 0.2], [-0.5, 0.4]])
COLLECTIVE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)"


def shard(array, *spec):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def traffic(program):
    """The number of entries of each array that crosses devices."""
    results = re.findall(COLLECTIVE, program.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return sorted(int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes)


def predict(x, y, w):
    return jaxreg.fit(x, y, 4, weights=w)(AT).sum()


def samples_sharded():
    step, sizes = jax.jit(jax.value_and_grad(predict, (0, 1, 2))), []
    for count in (100_004, 240_000):
        x, w = rng.uniform(-1, 1, (count, 2)), rng.random(count)
        data = [shard(a, "i") for a in (x, runge(x), w)]
        program = step.lower(*data).compile()
        sizes.append(traffic(program))
    assert sizes[0] == sizes[1], sizes
    assert 0 < max(sizes[0]) <= 4 * 17 * 18, sizes  # at most one triangle from each device
    (value, gradients), (expected, slopes) = program(*data), step(x, runge(x), w)
    close(value, expected, 1e-13)
    for gradient, slope in zip(gradients, slopes, strict=True):
        close(gradient, slope, 1e-9)
        assert gradient.addressable_shards[0].data.shape[0] == count // 4

    # Eagerly, on the QR route.
    poly, info = jaxreg.fit(*data[:2], 4, domain=(-40, 40), full=True)
    exponents = poly.index_set.exponents
    assert info.route == "qr"
    fitted = vandermonde(x, exponents) @ least_squares(x, runge(x), exponents, (-1, 1))
    close(poly(data[0]), fitted, 1e-8)
    assert traffic(jax.jit(poly).lower(data[0]).compile()) == []


def functions_sharded():
    x, y = rng.uniform(-1, 1, (300, 2)), rng.normal(size=(300, 32))
    exponents = jaxreg.index_set(2, 4).exponents
    expected = vandermonde(AT, exponents) @ least_squares(x, y, exponents, (-1, 1))

    def one(x, y):
        return jaxreg.fit(x, y, 4)(AT)

    rows, own = PartitionSpec("i"), shard(np.tile(x, (32, 1, 1)), "i")
    mapped = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=rows, out_specs=rows)
    for name, f, data in [
        ("columns", lambda y: one(x, y).T, [shard(y, None, "i")]),
        ("vmap over y", jax.vmap(lambda y: one(x, y)), [shard(y.T, "i")]),
        ("vmap over x and y", jax.vmap(one), [own, shard(y.T, "i")]),
        ("shard_map", mapped, [own, shard(y.T, "i")]),
    ]:
        program = jax.jit(f).lower(*data).compile()
        close(program(*data), expected.T, 1e-12)
        flags_only = name == "vmap over x and y" and sys.argv[1] == "Explicit"
        assert set(traffic(program)) <= ({1} if flags_only else set()), (name, traffic(program))
    grid = jaxreg.points.equispaced((20, 15))
    for f, values in [
        (lambda y: one(x, y), shard(y[:, :4], None, "i")),
        (jax.grad(lambda y: jnp.square(one(x, y)).sum()), shard(y, None, "i")),
        (lambda y: one(grid, y), shard(y.reshape(20, 15, 32), None, None, "i")),
    ]:
        program = jax.jit(f).lower(values).compile()
        close(program(values), jax.jit(f)(np.asarray(values)), 1e-12)
        assert traffic(program) == []


def whole_fits_inside_shard_map():
    x = rng.uniform(-1, 1, (4 * 30_011, 2))
    rows, slope = PartitionSpec("i"), jax.grad(predict, 1)
    f = jax.shard_map(slope, mesh=mesh, in_specs=rows, out_specs=rows)
    found = np.asarray(jax.jit(f)(*(shard(a, "i") for a in (x, runge(x), 1 + x[:, 0]))))
    x = x[:30_011]
    close(found[:30_011], jax.jit(slope)(x, runge(x), 1 + x[:, 0]), 1e-11)


def other_entry_points():
    x = rng.uniform(-1, 1, (400, 2))
    rows, values = shard(x, "i"), shard(x[:, 0] * x[:, 1], "i")
    streamed = jaxreg.Accumulator.start(2, 2, domain=(-1, 1)).add(rows, values).solve()
    pieces = jaxreg.fit_adaptive(rows, values, 1e-6, max_depth=1, max_degree=2)
    for model in (streamed, pieces):
        close(model(rows), values, 1e-12)


def shared_points_inside_shard_map():
    x, y = rng.uniform(-1, 1, (30, 2)), rng.normal(size=(4, 30))
    grid, rows = jaxreg.points.equispaced((6, 5)), PartitionSpec("i")

    def both(y):
        return jaxreg.fit(x, y[0], 2)(AT)[None] + jaxreg.fit(grid, y.reshape(6, 5), 2)(AT)

    mapped = jax.shard_map(both, mesh=mesh, in_specs=rows, out_specs=rows)
    close(jax.jit(mapped)(shard(y, "i")), [both(row[None])[0] for row in y], 1e-12)


def idle_devices_cost_nothing():
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(20_000, 3), (20_000, 8)]]
    program = jax.jit(lambda x, y: jaxreg.fit(x, y, 12, p=1)).lower(*shapes).as_text()
    assert "<455x455x" in program
    assert "4x455x" not in program


def shardings_that_only_jit_knows():
    x, rows = rng.uniform(-1, 1, (100_004, 2)), NamedSharding(mesh, PartitionSpec("i"))
    program = jax.jit(predict, in_shardings=rows).lower(x, x[:, 0], x[:, 0]).compile()
    assert 0 < max(traffic(program)) <= 4 * 17 * 18, traffic(program)


for check in (
    samples_sharded,
    functions_sharded,
    whole_fits_inside_shard_map,
    shared_points_inside_shard_map,
    idle_devices_cost_nothing,
    shardings_that_only_jit_knows,
    other_entry_points,
):
    if len(sys.argv) < 3 or check.__name__ in sys.argv[2:]:
        check()
print("passed")
