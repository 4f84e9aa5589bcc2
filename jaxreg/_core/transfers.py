"""Work under ``jax.transfer_guard("disallow")``, which forbids transfers made by accident.

Ours are made on purpose: small constants go to the device, flags of faults come back, and searches
read the samples. So each public entry point lifts that level of the guard. Padding, the one trip
through the host that a call can do without, is left out instead.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)
_is_lifted = contextvars.ContextVar("is_lifted", default=False)


def is_guarded() -> bool:
    """Whether the caller of the entry point that is running has disallowed transfers."""
    return _is_lifted.get()


def entry_point(f: Callable[P, R]) -> Callable[P, R]:
    """Let a public function make its own transfers where implicit ones are disallowed."""

    @functools.wraps(f)
    def call(*args: P.args, **options: P.kwargs) -> R:
        guards = [guard for guard in _GUARDS if guard.value == "disallow"]
        if not guards:
            return f(*args, **options)
        with contextlib.ExitStack() as stack:
            stack.callback(_is_lifted.reset, _is_lifted.set(True))
            for guard in guards:
                stack.enter_context(guard("allow"))
            return f(*args, **options)

    return call


def entry_points(cls: C) -> C:
    """Make each public method, operator and property of a class an `entry_point`."""
    for name, member in list(vars(cls).items()):
        is_private = name.startswith("_") and not name.endswith("__")
        # JAX calls the methods of a pytree often, and they move nothing.
        if is_private or name.startswith("tree_"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(entry_point(member.fget)))
        elif isinstance(member, classmethod):
            setattr(cls, name, classmethod(entry_point(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, entry_point(member))
    return cls
