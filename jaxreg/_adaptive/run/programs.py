"""The compiled steps of a plain call. A first call spends most of its time on making them."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from jax.stages import Compiled, Wrapped

from jaxreg._adaptive.base.plan import Plan
from jaxreg._core.convert import PyTree
from jaxreg._core.sharding import quickly_compiled

T = TypeVar("T")


class Programs(ThreadPoolExecutor):
    """A context in which steps are compiled side by side, while the next are traced or run."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(thread_name_prefix="jaxreg")
        self._plan = plan
        self._started: dict[Hashable, Future[Compiled]] = {}

    def start(self, step: Callable[..., object], *args: PyTree, **options: Hashable) -> None:
        """Begin to compile for a later `call` with arrays like these. JAX keeps the result."""
        key = self._key(step, args, options)
        if key not in self._started and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            # Tracing reads JAX's settings, which belong to this thread.
            lowered = self._jit(step, options).lower(*args, plan=self._plan, **options)
            self._started[key] = self.submit(lowered.compile)

    def call(self, step: Callable[..., T], *args: PyTree, **options: Hashable) -> T:
        """``step(*args, plan=plan, **options)``."""
        if compiling := self._started.get(self._key(step, args, options)):
            compiling.result()
        return self._jit(step, options)(*args, plan=self._plan, **options)

    def _jit(self, step: Callable[..., object], options: dict[str, Hashable]) -> Wrapped:
        return quickly_compiled(step, "plan", *options)

    @staticmethod
    def _key(
        step: Callable[..., object], args: tuple[PyTree, ...], options: dict[str, Hashable]
    ) -> Hashable:
        """Within a search, a step's arrays differ only in the size of the block, their first."""
        return step, *options.values(), len(jax.tree.leaves(args[0])[0])
