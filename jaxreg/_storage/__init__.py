"""Save and load models.

docs/file-format.md specifies the files. Those of every released version must keep loading.
"""

import jax

from jaxreg._bayes.posterior import Posterior
from jaxreg._core.convert import is_traced
from jaxreg._core.transfers import entry_point
from jaxreg._model.batch import at_hand
from jaxreg._model.piecewise import PiecewisePolynomial
from jaxreg._model.polynomial import Polynomial
from jaxreg._storage import archive, piecewise, polynomial, posterior


@entry_point
def save(path: archive.Path, model: Polynomial | PiecewisePolynomial | Posterior) -> None:
    """Write a model or a `Posterior`, or a batch of them, to exactly ``path``.

    The file appears whole or not at all: a write that fails leaves any older file in place. An
    older file's permissions are kept.

    Args:
        path: The file to write, as a string or a path object. No suffix is added.
        model: A `Polynomial`, a `PiecewisePolynomial` or a `Posterior`.

    Raises:
        TypeError: If the model is of another type, or traced.
        ValueError: If its domain is empty or reversed, as training can leave it.
        OSError: If the folder is missing, ``path`` is not a regular file, or the write fails.

    Example:
        >>> poly = jaxreg.fit([0.0, 1.0, 2.0], [1.0, 3.0, 5.0], 1)
        >>> jaxreg.save("line.jaxreg", poly)
    """
    if not isinstance(model, Polynomial | PiecewisePolynomial | Posterior):
        raise TypeError(
            "model must be a Polynomial, a PiecewisePolynomial or a Posterior, not "
            f"{type(model).__name__}. Call save(path, model), with the path first."
        )
    if is_traced(model):
        raise TypeError("The model is traced. Return it from jit, vmap or grad, and save it then.")
    if isinstance(model, Polynomial):
        header, arrays = polynomial.describe(model)
    elif isinstance(model, Posterior):
        header, arrays = posterior.describe(model)
    else:
        header, arrays = piecewise.describe(model)
    stored = jax.device_get(arrays)
    domain = stored["domain"] if "domain" in stored else stored["bounds"][..., 0, :, :]
    if not archive.is_ordered(domain):
        raise ValueError(
            "The model's domain is empty or reversed, so it could not be loaded again. If it was "
            "trained, call freeze_domain first, which keeps the domain from moving."
        )
    archive.write(path, header, stored)


@entry_point
def load(path: archive.Path) -> Polynomial | PiecewisePolynomial | Posterior:
    """Read the `Polynomial`, `PiecewisePolynomial` or `Posterior` that `save` wrote, bit for bit.

    Nothing in the file is executed. With ``jax_enable_x64`` off, a float64 model is rounded to
    float32, with a `FitWarning`.

    Args:
        path: The file to read, as a string or a path object.

    Returns:
        A `Polynomial`, a `PiecewisePolynomial` or a `Posterior`, whichever was saved.

    Raises:
        ValueError: If the file is cut short, damaged, foreign, or of a newer format.
        OSError: If it cannot be opened.

    Example:
        >>> jaxreg.save("line.jaxreg", jaxreg.fit([0.0, 1.0, 2.0], [1.0, 3.0, 5.0], 1))
        >>> round(float(jaxreg.load("line.jaxreg")(1.5)), 3)
        4.0
    """
    header, arrays = archive.read(path)
    try:
        kinds = {"polynomial": polynomial, "piecewise": piecewise, "posterior": posterior}
        model = kinds[header["kind"]].restore(header, arrays)
    except (KeyError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or save it again.") from error
    return jax.device_put(at_hand(model, str(path)))
