"""A study file's layers: its preset, its own keys, and a data file in place of its own."""

from copy import deepcopy
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path

from analysis_lib.app.resources import PRESETS
from analysis_lib.app.study.document import Content, Document, overlay, read_document, read_preset
from analysis_lib.app.study.source import resolve
from analysis_lib.errors import InputError, suggestion


def study_document(path: Path, data: str | PathLike[str] | None) -> Document:
    """A study file laid over its preset, with `data` in place of its own data file."""
    document = read_document(path)
    content = document.content
    base = {}
    preset = content.get("preset")
    if preset is not None:
        if not isinstance(preset, str) or preset not in PRESETS:
            raise InputError(
                f"{path.name}, key `preset`: there is no preset {preset!r}. "
                + suggestion(preset, PRESETS)
            )
        base = deepcopy(read_preset(preset).content)
        # An outcome that the study gives in another way replaces the preset's.
        if content.get("dates"):
            base = overlay(base, dict.fromkeys(["time", "event", "start"]))
        elif "time" in content:
            base.pop("dates", None)
        variables = content.get("variables")
        if isinstance(variables, dict):
            for name, changes in variables.items():
                if isinstance(changes, dict):
                    _yield_codes(base["variables"].get(name, {}), changes)
    own = resolve(str(content.get("data")), path.parent)
    if data is not None and Path(data).resolve() != own.resolve():
        # What the study says of its own data need not hold for another file.
        if content.get("synthetic") == "true":
            content["data_cut"] = None
        content |= {"data": str(Path(data).absolute()), "true_effects": None, "synthetic": None}
    return replace(document, content=overlay(base, content))


def _yield_codes(variable: Content, changes: Content) -> None:
    """Remove from a preset's `missing` and `recode` the codes that the study redefines."""

    def listed(codes: object) -> list:
        return codes if isinstance(codes, list) else [codes]

    recode = changes.get("recode")
    if isinstance(recode, dict) and "missing" in variable:
        taken = list(chain(*map(listed, recode.values())))
        variable["missing"] = [code for code in listed(variable["missing"]) if code not in taken]
    if "recode" in variable:
        taken = listed(changes.get("missing"))
        variable["recode"] = {
            level: [code for code in listed(codes) if code not in taken]
            for level, codes in variable["recode"].items()
        }
