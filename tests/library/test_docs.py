"""The documentation runs, and says what the code does."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.truth import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MAKER = runpy.run_path(ROOT / "docs" / "make_api.py")
# These take no arguments and check nothing. The estimators check their parameters in `fit`.
WITHOUT_ERRORS = {
    "PiecewisePolynomial.smooth",
    "FitStatistics.leverages",
    "FitStatistics.leave_one_out",
    "PolynomialRegressor",
    "BayesianPolynomialRegressor",
}


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def default_jax(tmp_path, monkeypatch):
    """The settings of a new process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_in_pages(page, default_jax):
    code = "\n".join(examples(page))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.slow
def test_examples_in_docstrings(default_jax):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxreg": jaxreg}
    modules = [m.name for m in pkgutil.walk_packages(jaxreg.__path__, "jaxreg.")]
    results = [doctest.testmod(importlib.import_module(m), extraglobs=names) for m in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


def test_the_api_reference_is_current():
    assert MAKER["PAGE"].read_text() == MAKER["render"](), "run python docs/make_api.py"


def public_callables():
    """Each function, method and constructor that the API reference gives a call form."""
    for module in map(importlib.import_module, MAKER["MODULES"]):
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                for _, title, signature, documented in MAKER["_entries"](name, member):
                    if signature:
                        yield title, documented


def test_public_callables_name_their_arguments_result_and_errors():
    callables = list(public_callables())
    assert len(callables) > 70
    for title, member in callables:
        _, *parts = MAKER["_SECTION"].split(inspect.getdoc(member))
        sections = dict(zip(parts[::2], parts[1::2], strict=True))
        signature = inspect.signature(member)
        entries = re.findall(r"^    (\S[^:]*):", sections.get("Args", ""), re.MULTILINE)
        named = [name.lstrip("*") for entry in entries for name in entry.split(", ")]
        assert sorted(named) == sorted(signature.parameters.keys() - {"self"}), title
        has_result = not inspect.isclass(member) and signature.return_annotation is not None
        assert ("Returns" in sections) == has_result, title
        assert ("Raises" in sections) == (title not in WITHOUT_ERRORS), title
        is_method = "." in title
        assert is_method or ">>> " in sections.get("Example", ""), title


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "code", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", prose):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(",", "").replace(" ", "-") for heading in headings
            ]
