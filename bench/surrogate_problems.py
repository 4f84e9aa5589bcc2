"""Test functions of uqtestfuns at random designs, and the peers that fit surrogates to them."""

import warnings
from typing import NamedTuple

import numpy as np
import openturns as ot
import uqtestfuns
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

TEST_POINTS = 4_000
# The q-norm that orders OpenTURNS' candidates, and the most candidates per sample.
CHAOS_BASES = [(1, 3), (0.7, 1.5), (0.7, 3)]


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    new: np.ndarray
    truth: np.ndarray
    marginals: list

    def error(self, predicted):
        """The rms error at the new points, over the function's standard deviation."""
        return float(np.sqrt(np.mean((np.ravel(predicted) - self.truth) ** 2)) / self.truth.std())


def draw(name, count, seed, dim=None):
    """``count`` independent runs of a function, from the distribution of its inputs."""
    f = getattr(uqtestfuns, name)(**({"input_dimension": dim} if dim else {}))
    marginals = list(f.prob_input.marginals)
    levels = np.random.default_rng(seed).uniform(size=(len(marginals), count + TEST_POINTS))
    x = np.stack([m.icdf(u) for m, u in zip(marginals, levels, strict=True)], axis=1)
    y = f(x)
    return Problem(x[:count], y[:count], x[count:], y[count:], marginals)


def _distribution(marginal):
    """The true law of an input. For the rarer families, a fine histogram of it."""
    known = {"uniform": ot.Uniform, "normal": ot.Normal, "lognormal": ot.LogNormal}
    if marginal.distribution in known:
        return known[marginal.distribution](*map(float, marginal.parameters))
    edges = marginal.icdf(np.linspace(1e-9, 1 - 1e-9, 201))
    return ot.Histogram(edges.tolist(), (1 / np.diff(edges)).tolist())


def sparse_chaos(problem, basis):
    """OpenTURNS' LARS with corrected leave-one-out, on the terms of lowest q-norm."""
    ot.Log.Show(ot.Log.NONE)
    laws = [_distribution(marginal) for marginal in problem.marginals]
    dim, q, most = len(laws), basis[0], basis[1] * len(problem.x)
    order = (
        ot.LinearEnumerateFunction(dim)
        if q == 1
        else ot.HyperbolicAnisotropicEnumerateFunction(dim, q)
    )
    degree = 1
    while degree < 20 and order.getBasisSizeFromTotalDegree(degree + 1) <= most:
        degree += 1
    families = [ot.StandardDistributionPolynomialFactory(law) for law in laws]
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        problem.x,
        problem.y[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree)),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    return algorithm.getResult().getMetaModel()


def gaussian_process(problem):
    """scikit-learn's Gaussian process, with one length scale per input and a learnt noise."""
    centre, spread = problem.x.mean(axis=0), problem.x.std(axis=0)
    shape = RBF(np.full(len(centre), 3.0), (1e-2, 1e4))
    kernel = ConstantKernel(1.0, (1e-3, 1e6)) * shape + WhiteKernel(1e-4, (1e-12, 1.0))
    model = GaussianProcessRegressor(kernel, normalize_y=True)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit((problem.x - centre) / spread, problem.y)
    return lambda x: model.predict((x - centre) / spread)
