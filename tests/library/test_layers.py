"""Each folder of the package imports only from those before it, so no two import each other."""

import ast

import pytest

from tests.truth import ROOT

PACKAGE = ROOT / "jaxreg"
# A folder comes after its subfolders. The last is the package itself.
LAYERS = ["_core", "_space", "_basis", "_least_squares", "_model", "_input", "_solve"]
LAYERS += ["_constraints", "_bayes", "_fit/auto", "_fit"]
LAYERS += [f"_adaptive/{name}" for name in ("base", "samples", "run", "solve", "box", "method")]
LAYERS += ["_adaptive", "_approximate", "_diagnostics", "_storage", "."]


def folder_of(name):
    """The folder that holds a module, or a name within a module."""
    path = ROOT.joinpath(*name.split("."))
    return next(folder for folder in (path, *path.parents) if folder.is_dir())


def imports(path):
    """The dotted names that a file imports from the package, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.split(".")[0] == "jaxreg")


def test_every_folder_is_a_layer():
    assert {path.parent for path in PACKAGE.rglob("*.py")} == {PACKAGE / name for name in LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = {PACKAGE / name for name in LAYERS[: LAYERS.index(layer) + 1]}
    for path in (PACKAGE / layer).glob("*.py"):
        assert [name for name in imports(path) if folder_of(name) not in allowed] == [], path


# The files that may ask whether an array is NumPy's or JAX's. Others are told by name where they
# run, and use `namespace` only for the spelling of a formula.
ASKING = {
    # One operation, in the spelling of either library.
    *(f"_core/{name}.py" for name in ("control", "lapack", "linalg", "ragged")),
    *("_bayes/backend.py", "_bayes/posterior.py", "_space/domain.py"),
    "_adaptive/run/steps.py",  # which moves arrays to the device, unless they are there
    # The guards around a triangular solve, which only JAX's needs.
    "_least_squares/factor.py",
    # The edges, which read what users pass and decide where it goes.
    *(f"_core/{name}.py" for name in ("containers", "convert", "padding")),
    *("_input/extras.py", "_input/samples.py", "_model/batch.py", "_model/polynomial.py"),
    *("_bayes/draws.py", "_bayes/fit.py", "_fit/interpolate.py", "_diagnostics/fit_statistics.py"),
}


def asks_for_the_library(node):
    """Whether this is like ``xp is np``, or like ``isinstance(a, np.ndarray)``."""
    if isinstance(node, ast.Compare):
        return bool({"np", "jnp"} & set(map(ast.unparse, [node.left, *node.comparators])))
    is_test = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
    return is_test and ast.unparse(node.args[1]) in ("np.ndarray", "Array", "jax.Array")


def test_few_files_branch_on_the_type_of_an_array():
    asking = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(map(asks_for_the_library, ast.walk(ast.parse(path.read_text()))))
    }
    assert asking == ASKING
