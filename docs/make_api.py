"""Write docs/api.md from the docstrings: ``python docs/make_api.py``."""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

MODULES = ["jaxreg", "jaxreg.diagnostics", "jaxreg.points", "jaxreg.plot", "jaxreg.sklearn"]
PAGE = Path(__file__).with_name("api.md")
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)


def _markdown(member):
    summary, *sections = _SECTION.split(inspect.getdoc(member))
    parts = [summary.strip().replace("``", "`")]
    for title, block in zip(sections[::2], sections[1::2], strict=True):
        text = textwrap.dedent(block).strip()
        if title == "Example":
            parts.append(f"```pycon\n{text}\n```")
        elif title == "Returns":
            parts.append("**Returns.** " + text.replace("``", "`"))
        else:
            items = re.sub(r"^(\S[^:]*):", r"- `\1`:", text.replace("``", "`"), flags=re.MULTILINE)
            parts.append(f"**{title}**\n\n" + items.replace("\n    ", "\n  "))
    return "\n\n".join(parts)


def _signature(function):
    signature = inspect.signature(function)
    shown = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(shown))


def _entries(name, member):
    """Headings, call forms and documented objects for one public name."""
    if not inspect.isclass(member):
        yield "###", name, _signature(member), member
        return
    constructed = "Args:" in member.__doc__
    yield "###", name, _signature(member.__init__) if constructed else "", member
    for key, value in vars(member).items():
        hidden = key.startswith("tree_") or (
            key.startswith("_") and key not in ("__call__", "__getitem__")
        )
        own = inspect.isfunction(value) and value.__module__.startswith("jaxreg")
        if not hidden and isinstance(value, property):
            yield "####", f"{member.__name__}.{key}", "", value
        elif not hidden and (own or isinstance(value, classmethod)):
            yield (
                "####",
                f"{member.__name__}.{key}",
                _signature(getattr(member, key)),
                getattr(member, key),
            )


def render():
    parts = ["# API reference", "`python docs/make_api.py` makes this page from the docstrings."]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## {module.__name__}", _markdown(module)]
        for name in module.__all__:
            if inspect.ismodule(member := getattr(module, name)):
                continue
            for level, title, signature, documented in _entries(name, member):
                parts += [f"{level} `{title}`", *[f"`{title}{signature}`"] * bool(signature)]
                parts.append(_markdown(documented))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
