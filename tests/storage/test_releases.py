"""Programs, pickles and checkpoints from earlier releases keep working. See releases.py."""

import json
import pickle

import jax
import numpy as np
import pytest

import jaxreg
from tests.releases import DATA, checkpoint, interface, observe
from tests.truth import close

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

KEPT = {
    f"{path.stem.removeprefix('objects-')}: {name}": record
    for path in sorted(DATA.glob("objects-*.pickle"))
    for name, record in pickle.loads(path.read_bytes()).items()
}


def accepts_the_same_calls(old, new):
    """Whether each parameter keeps its name, place and default, and new ones are optional."""
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    for (name, kind, _), now in zip(positional, new, strict=False):
        if [name, kind] != now[:2]:
            return False
    defaults = {name: default for name, _, default in new}
    for name, _, default in old:
        if name not in defaults or default not in (None, defaults.pop(name)):
            return False
    return None not in defaults.values()


@pytest.mark.parametrize("path", sorted(DATA.glob("interface-*.json")), ids=lambda path: path.stem)
def test_public_names_and_signatures_stay(path):
    pytest.importorskip("sklearn")
    pytest.importorskip("matplotlib")
    then, now = json.loads(path.read_text()), interface()
    assert len(then) > 100
    assert sorted(then.keys() - now.keys()) == []
    functions = [name for name in then if then[name] is not None]
    assert [name for name in functions if not accepts_the_same_calls(then[name], now[name])] == []


def check_values(thing, record):
    for actual, expected in zip(observe(thing), record["values"], strict=True):
        close(actual, expected, 1e-12)


@pytest.mark.parametrize("name", KEPT)
def test_old_pickles_give_the_same_values(name):
    if "estimator" in name:
        pytest.importorskip("sklearn")
    check_values(pickle.loads(KEPT[name]["pickle"]), KEPT[name])


def template(name):
    """What a program would restore a checkpoint into: built anew, where that needs no search."""
    kind = name.partition(": ")[2]
    cubic = jaxreg.Polynomial(np.zeros(4), jaxreg.index_set(1, 3), "chebyshev", domain=(0, 2))
    if kind == "polynomial":
        return cubic
    if kind == "frozen polynomial":
        return cubic.freeze_domain()
    if kind == "accumulator":
        return jaxreg.Accumulator.start(1, 3, domain=(0, 2))
    return pickle.loads(KEPT[name]["pickle"])


@pytest.mark.parametrize("name", [name for name in KEPT if KEPT[name]["checkpoint"]])
def test_old_checkpoints_give_the_same_values(name):
    def layout(leaves):
        return [(path, leaf.shape, leaf.dtype) for path, leaf in leaves.items()]

    saved, target = KEPT[name]["checkpoint"], template(name)
    assert layout(checkpoint(target)) == layout(saved)
    leaves = jax.device_put(list(saved.values()))
    check_values(jax.tree.unflatten(jax.tree.structure(target), leaves), KEPT[name])
