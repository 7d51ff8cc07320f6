"""The public names, and docs/reference.md as it follows from them. `make reference` writes it."""

import inspect
import re
from pathlib import Path

import analysis_lib as al

PAGE = Path(__file__).parents[1] / "docs/reference.md"
INTRODUCTION = """\
# Reference

These are the public names, after `import analysis_lib as al`. `help(al.smr)`, or `al.smr?` in
Jupyter, gives a function's parameters and results, and often an example. `al.__version__` is the
release. `make reference` writes this page from the code.

Everything else in `analysis_lib` is inner. An inner name that has been released keeps working, but
new inner names are not promised.
"""


def section(item, title):
    """The names that a section of a NumPy docstring lists."""
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^\w[^\n]*\n-+\n|\Z)", inspect.getdoc(item) or "", re.S | re.M
    )
    lines = [line for line in (found[1] if found else "").splitlines() if line[:1].strip()]
    return [name.strip(" *") for line in lines for name in re.split(r" :|\(", line)[0].split(",")]


def public():
    """Each heading of the page, with its objects by name. A class names its public `Methods`."""
    groups = {"Functions": {}, "Classes": {}}
    for name in sorted(al.__all__, key=str.casefold):
        item = getattr(al, name)
        if inspect.ismodule(item):
            own = [
                k for k, v in vars(item).items() if getattr(v, "__module__", "") == item.__name__
            ]
            names = getattr(item, "__all__", [k for k in own if not k.startswith("_")])
            members = {f"{name}.{k}": getattr(item, k) for k in names}
            groups[f"`al.{name}`"] = {name: item} | members
        elif inspect.isclass(item):
            methods = {f"{name}.{k}": getattr(item, k) for k in section(item, "Methods")}
            groups["Classes"] |= {name: item} | methods
        else:
            groups["Functions"][name] = item
    return groups


def functions():
    found = {name: item for group in public().values() for name, item in group.items()}
    return {name: item for name, item in found.items() if inspect.isroutine(item)}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def signature(function):
    """The arguments' names, of which a long list keeps the first few."""
    given = inspect.signature(function).parameters
    bare = [inspect.Parameter(name, given[name].kind) for name in parameters(function)]
    whole = str(inspect.Signature(bare))
    return whole if len(whole) < 70 else f"{str(inspect.Signature(bare[:4]))[:-1]}, ...)"


def summary(item):
    return " ".join(inspect.getdoc(item).split("\n\n")[0].split()).replace("|", r"\|")


def page():
    lines = [INTRODUCTION]
    for heading, group in public().items():
        lines += [f"## {heading}\n"]
        lines += [f"{summary(item)}\n" for item in group.values() if inspect.ismodule(item)]
        lines += ["| Name | What it is |", "|---|---|"]
        for name, item in group.items():
            call = signature(item) if inspect.isroutine(item) else ""
            lines += [] if inspect.ismodule(item) else [f"| `{name}{call}` | {summary(item)} |"]
        lines += [""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
