"""Read the numbers and arrays that arithmetic combines a model with."""

import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.convert import AnyArray, as_numeric, cast, working_dtype


def read_operand(other: ArrayLike, coefficients: AnyArray) -> AnyArray:
    """The operand in the precision of the result. A Python number leaves that of the model."""
    value = as_numeric(other, "The operand")
    weak = type(other) in (int, float, complex)
    return cast(value, working_dtype(coefficients, None if weak else value), "The operand")


def reciprocal(other: ArrayLike) -> ArrayLike:
    """``1 / other``. A Python number stays one, so that it leaves the dtype alone."""
    if isinstance(other, int | float | complex):
        return 1 / other
    return 1 / as_numeric(other, "The operand")


def check_shared(shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
    """Raise if the operand of a batch looks meant for the batch axes."""
    if len(shape) > len(output_shape):
        raise ValueError(
            f"The operand has shape {shape}, but each model of the batch has outputs of shape "
            f"{output_shape}. To give each model its own operand, use jax.vmap."
        )


def check_broadcast(output_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Raise unless the outputs of two operands can be combined."""
    try:
        np.broadcast_shapes(output_shape, shape)
    except ValueError:
        raise ValueError(
            f"Outputs of shapes {output_shape} and {shape} do not broadcast. "
            "Combine polynomials whose outputs match."
        ) from None
