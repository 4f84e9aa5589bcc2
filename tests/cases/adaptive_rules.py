"""The rules of the adaptive search, and a way to switch each off from outside the product."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._adaptive.box import choose, ladder, score, shrink
from jaxreg._adaptive.method import retry, search, split
from jaxreg._adaptive.run.steps import Host
from jaxreg._core.linalg import take
from jaxreg._core.ragged import select


def never(result, *_):
    return result & False


def always(result, *_):
    return result | True


def zero(result, *_):
    return 0 * result


def argument(place):
    return lambda result, *arguments: arguments[place]


def degrees_reached(result, rungs, seen, goal, step):
    return take(rungs.degrees, step).astype(result.dtype)


# The name of each rule's function, its module, and what stands in for it: a function of the rule's
# own result and its arguments.
RULES = {
    "has_room_for_more_terms": (retry, never),
    "tried_wrong_proportions": (retry, never),
    "had_too_little_overlap": (retry, never),
    "may_have_kink_on_face": (retry, never),
    "overlap_did_harm": (retry, lambda result, overlapping, bare: bare.passed),
    "noise_may_hide_a_feature": (split, never),
    "too_small_to_predict": (split, never),
    "bunched_axes": (split, never),
    "favour_unfilled_sides": (split, argument(0)),
    "affordable": (split, lambda result, plan, samples: ladder.supported_terms(samples)),
    "pilot_energy": (ladder, lambda result, z, *_: jnp.square(z).sum(axis=1)),
    "none_stand_out": (score, always),
    "tail_factor": (score, lambda result, *_: jnp.ones_like(result)),
    "unconfirmed_overshoot": (score, zero),
    "risk_between_samples": (score, zero),
    "forecast": (choose, degrees_reached),
    "is_rough": (choose, never),
    "can_tell_noise": (choose, always),
    "complexity_penalty": (choose, zero),
    "widest_degrees": (shrink, argument(2)),
    "past_the_ends": (shrink, argument(3)),
    "ends_in_long_tail": (shrink, never),
    "effective_degrees": (shrink, argument(2)),
    "runs_wild": (shrink, never),
}

# The compiled steps that fit one box, and the modules whose rules are part of each.
STEPS = {search._fit_box: (ladder, score, choose), search._shrink_box: (choose, shrink)}


class Switchboard(contextlib.ExitStack):
    """A context in which plain calls of `fit_adaptive` go without the rule named `off`.

    The switches are an argument of the compiled steps, so all rules share one compilation. And
    until `forget`, the data must stay the same: a box that was fitted before is not fitted again.
    """

    def __init__(self):
        super().__init__()
        self.off = ""
        self._traced = None  # the switches, while a step is being traced
        self._fits = {}

    def forget(self):
        self._fits.clear()

    def __enter__(self):
        """Begin with all rules on, and with any data."""
        self.off = ""
        self.forget()
        for number, (name, (module, stand_in)) in enumerate(RULES.items()):
            rule = self._switchable(number, getattr(module, name), stand_in)
            self.enter_context(mock.patch.object(module, name, rule))
        call = functools.partialmethod(_call, self, Host.call)
        self.enter_context(mock.patch.object(Host, "call", call))
        return self

    def switches(self):
        return np.array([name == self.off for name in RULES])

    def _switchable(self, number, rule, stand_in):
        def switched(*arguments):
            result = rule(*arguments)
            switches = self.switches() if self._traced is None else self._traced
            return select(switches[number], stand_in(result, *arguments), result)

        return switched


@functools.cache
def _with_switches(board, step):
    def switched(switches, *arguments, **options):
        board._traced = switches
        try:
            return step(*arguments, **options)
        finally:
            board._traced = None

    return switched


def _call(run, board, call, step, *arguments, **options):
    """`Host.call`, with the switches and the memory of a `Switchboard`."""
    if options.get("f") not in STEPS:
        return call(run, step, *arguments, **options)
    matters = bool(board.off) and RULES[board.off][0] in STEPS[options["f"]]
    boxes = b"".join(array.tobytes() for array in jax.tree.leaves(arguments[0]))
    key = boxes, *options.values(), matters and board.off
    if key not in board._fits:
        switched = _with_switches(board, step)
        board._fits[key] = call(run, switched, board.switches(), *arguments, **options)
    return board._fits[key]
