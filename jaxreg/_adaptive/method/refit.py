"""Refit: new samples in the leaves of a finished tree, with the same degrees and priors."""

from jax import Array

from jaxreg._adaptive.base.plan import Plan
from jaxreg._adaptive.base.state import State
from jaxreg._adaptive.box.choose import terms_with_lookahead
from jaxreg._adaptive.method import rounds, search
from jaxreg._adaptive.method.search import Found, Measured
from jaxreg._adaptive.run.steps import Runner
from jaxreg._adaptive.samples.request import Request
from jaxreg._adaptive.samples.source import Source, without_copies
from jaxreg._core.convert import namespace
from jaxreg._core.ragged import indices, max_by, owner, pick, running_sum
from jaxreg._model.tree import Tree


def solve(run: Runner, request: Request) -> Found:
    """The new coefficients."""
    assert request.fixed is not None
    tree = request.fixed._replace(error=namespace(request.fixed).zeros_like(request.fixed.error))
    return search.solve_leaves(run, search.set_up(run, request), tree)


def measure(run: Runner, found: Found) -> Measured:
    """The new errors. A traced program that does not use them drops this work."""
    source = found.setting.source
    state = run.keep_books(_leaves_as_boxes, source, found.tree)
    state = search.fit_boxes(run, found.setting, state)
    if run.plan.shrunk:
        state, classes = run.keep_books(_with_priors, state, found.tree)
        distinct = run.only_if(found.setting.goal.predictive, without_copies, source)
        state = search.shrink_boxes(run, distinct, found.setting.goal, state, classes)
    on_faces = search.check_faces(run, found, state.fits)
    no = namespace(state).zeros((), bool)
    return Measured(state.fits, on_faces, exhausted=no, too_shallow=no)


def _leaves_as_boxes(source: Source, tree: Tree, *, plan: Plan) -> State:
    """A search in which the leaves of a tree wait to be measured."""
    xp = namespace(tree)
    state = rounds.start(source, plan=plan)
    before = xp.pad(running_sum(terms_with_lookahead(tree.exponents)), (1, 0))
    boxes = state.boxes._replace(
        bounds=tree.bounds,
        window=tree.window,
        aim=tree.degrees.astype(source.y.dtype),
        terms=pick(before, tree.offset + tree.size) - pick(before, tree.offset),
    )
    return rounds.queue(plan, source, state._replace(boxes=boxes), tree.child == 0)


def _with_priors(state: State, tree: Tree, *, plan: Plan) -> tuple[State, Array]:
    """The fits with the terms and priors of a tree, and the classes of those that are shrunk."""
    xp = namespace(tree)
    leaf_of_term, _ = owner(tree.offset + tree.size, indices(plan.pool, xp))
    caps = max_by(leaf_of_term, tree.exponents + 1, plan.boxes)
    fits = state.fits._replace(degrees=tree.degrees, caps=caps, prior=tree.prior)
    classes = rounds.size_class(plan.shrunk_classes, tree.size)
    return state._replace(fits=fits), xp.where(tree.prior[:, 0] > 0, classes, -1)
