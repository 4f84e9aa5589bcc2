"""Match the variables of labelled points to those of a model by their names."""

from jaxreg._core import containers
from jaxreg._core.containers import Labelled, Names
from jaxreg._core.warn import warn
from jaxreg._space.grid import Grid


def variable_names(x: object) -> Names:
    """The names of the columns of a table of samples, or of the axes of a `Grid`."""
    if isinstance(x, Grid):
        names = tuple(name for name in x._names if name)
        return names if len(set(names)) == x.dim else None
    is_table = containers.frame_columns(x) is not None or getattr(x, "ndim", 0) > 1
    return containers.last_axis_names(x) if is_table else None


def match_names(
    x: Labelled, names: Names, argument: str = "x"
) -> tuple[Labelled, list[int] | None]:
    """``x`` with its variables in the order of ``names``, and for a `Grid` where they were."""
    if names is None:
        return x, None
    # With several variables, a labelled 1-D array is one point; with one, a list of points.
    one_point = len(names) > 1 and not isinstance(x, Grid)
    given = containers.last_axis_names(x) if one_point else variable_names(x)
    if given is None or given == names:
        return x, None
    if not set(names) <= set(given) or (isinstance(x, Grid) and x.dim != len(names)):
        if len(given) == len(names):
            warn(
                f"{argument} has the variables {list(given)}, but {list(names)} are expected, so "
                "they count by position. Rename them, or pass a plain array."
            )
        return x, None
    order = [given.index(name) for name in names]
    if isinstance(x, Grid):
        return x._reordered(order), order
    return containers.select_columns(x, order), None
