"""Where a computation runs, and the settings that follow from that.

Tracing does not know the answer: one trace may be compiled for a CPU, or exported for a GPU. So
`kernel.py` asks again when it lowers a function, and traces it anew if the first guess was wrong.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax

_ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True) first and use float64'
_ON_THE_CPU = 'under jax.default_device(jax.devices("cpu")[0])'
NO_FLOAT64_ON_TPU = (
    "A TPU has no float64. It imitates it with fewer digits and the range of float32, which jaxreg "
    "does not allow for, so results, ranks and ok may be wrong, or the program may not compile. "
    f"Convert the arrays to float32, or compute on the CPU, {_ON_THE_CPU}."
)


class Settings(NamedTuple):
    """All that the shape of our programs depends on."""

    platform: str  # "cpu", "tpu", or "gpu" for any other
    devices: int  # that this computation spans, however many are visible

    @property
    def accelerator(self) -> bool:
        return self.platform != "cpu"

    @property
    def scratch(self) -> int:
        """Floats of working space per chunk: a CPU wants them in cache, others want to be busy."""
        return 2**25 if self.accelerator else 2**18


# JAX keys its caches by these, so no trace is reused under other settings.
_tracing_for = jax.make_user_context(None)
_cpu_plays = jax.make_user_context("cpu")


def default_device() -> jax.Device:
    """The device of computations whose arrays are not committed to another."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def settings_for(platform: str, devices: int) -> Settings:
    """The settings of a computation on that many devices of a platform."""
    known = {"cpu": _cpu_plays.value, "tpu": "tpu"}
    return Settings(known.get(platform, "gpu"), devices)


def settings(*arrays: jax.Array) -> Settings:
    """The settings in force: exact inside a kernel, and elsewhere a guess from the ``arrays``."""
    if are_settings_known():
        return _tracing_for.value
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    devices = max((m.size for m in meshes if not m.empty and not m.manual_axes), default=1)
    return settings_for(default_device().platform, devices)


def x64_advice() -> str:
    """How to get float64, as the last clause of a message."""
    if settings().platform == "tpu":
        return f"{_ENABLE_X64} on the CPU, {_ON_THE_CPU}, as a TPU has none"
    return _ENABLE_X64


def are_settings_known() -> bool:
    """Whether this code is being traced as part of a kernel."""
    return _tracing_for.value is not None


def tracing_for(target: Settings) -> AbstractContextManager[None]:
    """A context in which `settings` are ``target``."""
    return _tracing_for(target)


def emulating_accelerator(platform: str = "gpu") -> AbstractContextManager[None]:
    """A context in which a CPU runs the programs of a GPU or a TPU, for tests and benchmarks."""
    return _cpu_plays(platform)
