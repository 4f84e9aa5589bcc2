"""Functions for `jaxreg.approximate`, each with its domain and tolerance."""

from typing import NamedTuple

import numpy as np
import scipy.special


class Case(NamedTuple):
    f: object  # from NumPy points (N, dim) to values (N,)
    lower: tuple
    upper: tuple
    tol: float


def two_peaks(x):
    """The paper's F1."""
    sharp, broad = (
        np.square(x - c).sum(axis=-1) for c in np.array([[[-0.65, -0.5]], [[0.5, 0.65]]])
    )
    return 1 / (1 + 50 * sharp) - 1 / (1 + 5 * broad)


def kepler(x):
    """The eccentric anomaly, by Newton's method, which converges from pi."""
    mean, eccentricity = x.T
    anomaly = np.full_like(mean, np.pi)
    step = np.ones(1)
    while np.abs(step).max() > 1e-10:  # The error after a step is about its square.
        residual = anomaly - eccentricity * np.sin(anomaly) - mean
        step = residual / (1 - eccentricity * np.cos(anomaly))
        anomaly -= step
    return anomaly


def front(x):
    return np.tanh(10 * (x[:, 0] - 0.2)) * np.exp(x[:, 1] * x[:, 2] / 2)


def co2_density(x):
    """In kg/m^3, from the pressure in Pa and the temperature in K."""
    from CoolProp.CoolProp import PropsSI

    pressure, temperature = np.array(x.T, order="C")
    return np.atleast_1d(PropsSI("D", "P", pressure, "T", temperature, "CO2"))


CASES = {
    "F1": Case(two_peaks, (-1, -1), (1, 1), 1e-10),
    "Kepler": Case(kepler, (0, 0), (np.pi, 0.99), 1e-10),
    "3-D front": Case(front, (-1, -1, -1), (1, 1, 1), 1e-8),
    "J0": Case(lambda x: scipy.special.j0(x[:, 0]), (0,), (1000,), 1e-10),
    "sqrt": Case(lambda x: np.sqrt(x[:, 0]), (0,), (1,), 1e-10),
    "CO2": Case(co2_density, (8e6, 280), (20e6, 400), 1e-2),
}
