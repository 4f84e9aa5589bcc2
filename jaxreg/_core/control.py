"""Control flow for code that is written once, and runs on the host or traced.

A call decides at its edge whether its arrays are NumPy's or JAX's. Given NumPy arrays, these
functions are Python loops, and compile nothing. Given JAX arrays, they are those of ``jax.lax``.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.convert import AnyArray, namespace

State = TypeVar("State")
Item = TypeVar("Item")
Output = TypeVar("Output")


def stop_gradient(value: State) -> State:
    """``value``, without a derivative."""
    return value if namespace(value) is np else lax.stop_gradient(value)


def either(predicate: AnyArray, chosen: State, other: State) -> State:
    """``chosen if predicate else other``, for pytrees. Only on the host may their shapes differ."""
    if namespace(predicate) is np:
        return chosen if predicate else other
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), chosen, other)


def while_loop(
    going: Callable[[State], AnyArray], step: Callable[[State], State], state: State
) -> State:
    """Apply ``step`` for as long as ``going`` holds."""
    if namespace(state) is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fori_loop(steps: AnyArray | int, step: Callable[[Array, State], State], state: State) -> State:
    """Apply ``step(i, state)`` for the int32 numbers i from 0 up to ``steps``."""
    if namespace(steps, state) is jnp:
        return lax.fori_loop(jnp.int32(0), jnp.int32(steps), step, state)
    for number in cast(Array, np.arange(int(steps), dtype=np.int32)):
        state = step(number, state)
    return state


def scan(step: Callable[[State], tuple[State, AnyArray]], state: State, length: int) -> AnyArray:
    """Stack the outputs of ``length`` steps."""
    if namespace(state) is jnp:
        return lax.scan(lambda carry, _: step(carry), state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state)
        outputs.append(output)
    return np.stack(outputs)


def scan_over(
    step: Callable[[State, Item], tuple[State, Output]], state: State, items: Item
) -> tuple[State, Output]:
    """``lax.scan`` over the first axis of a pytree of ``items``, of which there is at least one."""
    if namespace(state, items) is jnp:
        return lax.scan(step, state, items)
    leaves, structure = jax.tree.flatten(items)
    outputs = []
    for item in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, item))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)
