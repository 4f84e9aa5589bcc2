"""Run twice by tests/devices/test_sharding.py, as the processes of one job on loopback."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxreg
from tests.truth import close, least_squares, runge

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
)
sharding = NamedSharding(jax.make_mesh((2,), ("hosts",)), PartitionSpec("hosts"))
x = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
mine = np.split(x, 2)[rank]
rows, values = (jax.make_array_from_process_local_data(sharding, a) for a in (mine, runge(mine)))
assert not rows.is_fully_addressable

poly = jaxreg.fit(rows, values, 6)
domain = x.min(axis=0), x.max(axis=0)
close(
    poly.coefficients("chebyshev"),
    least_squares(x, runge(x), poly.index_set.exponents, domain),
    1e-12,
)
jax.distributed.shutdown()
print("passed")
