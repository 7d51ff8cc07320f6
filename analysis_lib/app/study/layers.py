"""A study file's layers: its preset, its own keys, and a data file in place of its own."""

from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from analysis_lib.app.resources import PRESETS
from analysis_lib.app.study.document import Document, overlay, read_document, read_preset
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
        if content.get("dates"):
            base = overlay(base, dict.fromkeys(["time", "event", "start"]))
        elif "time" in content:
            base = overlay(base, {"dates": None})
        _yield_codes(base["variables"], content.get("variables"))
    own = resolve(str(content.get("data")), path.parent)
    if data is not None and Path(data).resolve() != own.resolve():
        # What the study says of its own data need not hold for another file.
        changes = {"data": str(Path(data).absolute()), "true_effects": None, "synthetic": None}
        if content.get("synthetic") == "true":
            changes["data_cut"] = None
        content = content | changes
    return replace(document, content=overlay(base, content))


def _yield_codes(preset: dict[str, Any], own: object) -> None:
    """Remove from the preset's `missing` and `recode` the codes that the study redefines."""

    def listed(codes: object) -> list:
        return codes if isinstance(codes, list) else [codes]

    for name, changes in own.items() if isinstance(own, dict) else ():
        if name not in preset or not isinstance(changes, dict):
            continue
        variable = preset[name]
        recode = changes.get("recode")
        if isinstance(recode, dict) and "missing" in variable:
            taken = [code for codes in recode.values() for code in listed(codes)]
            variable["missing"] = [c for c in listed(variable["missing"]) if c not in taken]
        if "recode" in variable:
            taken = listed(changes.get("missing"))
            variable["recode"] = {
                level: [code for code in listed(codes) if code not in taken]
                for level, codes in variable["recode"].items()
            }
