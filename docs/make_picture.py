"""Draw the README's picture: ``python docs/make_picture.py``."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxreg
import jaxreg.plot

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
figure, (few, smooth, noisy) = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")

x, t = np.sort(rng.uniform(0, 1, 16)), np.linspace(0, 1, 2000)
y = np.sin(7 * x) * np.exp(x) + rng.normal(0, 0.1, len(x))
poly, posterior = jaxreg.fit_bayesian(x, y, domain=(0, 1), full=True)
values, spread = poly(t), 1.96 * posterior.std(t)
few.fill_between(t, values - spread, values + spread, alpha=0.25, linewidth=0)
jaxreg.plot.fit(poly, x, y, ax=few).set(title="few samples: fit_bayesian(x, y)")

grid = jaxreg.points.equispaced((200, 200))
peak = 1 / (1 + 200 * np.square(np.asarray(grid.points) - np.array([-0.4, 0.3])).sum(axis=-1))
pieces = jaxreg.fit_adaptive(grid, peak, 1e-4)
jaxreg.plot.partition(pieces, ax=smooth).set(title="a sharp peak: fit_adaptive(x, y, tol)")

y = np.sqrt(t * (1 - t)) * np.sin(6.6 / (t + 0.1)) + rng.normal(0, 0.06, len(t))
jaxreg.plot.fit(jaxreg.fit_adaptive(t, y), t, y, ax=noisy).set(title="noise: fit_adaptive(x, y)")

figure.savefig(Path(__file__).parent / "figures" / "overview.png", dpi=80)
