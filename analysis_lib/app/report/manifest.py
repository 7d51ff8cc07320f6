"""manifest.json: what is needed to make a run again."""

import hashlib
import json
import platform
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from analysis_lib.app.privacy.cells import Cells
from analysis_lib.app.readers.files import parts_of, stamps_of
from analysis_lib.app.report.folder import MANIFEST, files_in
from analysis_lib.app.report.notebooks import Parameters, is_built_in
from analysis_lib.app.study.document import Content
from analysis_lib.app.study.population import is_id, is_round
from analysis_lib.app.study.rates import RatesStudy
from analysis_lib.app.study.source import resolve
from analysis_lib.app.study.spec import SourceSpec
from analysis_lib.app.study.study import Study
from analysis_lib.errors import InputError

FORMAT_VERSION = 1
# What a variable or a rule may say that is no value of the data. Any other key is counted.
_NO_VALUES = (
    "column", "derive", "optional", "type", "other", "unknown_level", "decimal", "divide_by",
    "round_down", "at_least", "label", "unit", "group", "transform", "per", "spline",
    "subtract", "known",
)  # fmt: skip
_PATHS = ("data", "layout", "true_effects", "simulations", "benchmark_model")


def fingerprint(path: Path) -> Content:
    if path.is_dir():  # Parquet in parts, whose paths hold data too
        parts = {part.relative_to(path).as_posix(): fingerprint(part) for part in parts_of(path)}
        digest = hashlib.sha256(json.dumps(parts).encode())
        size = sum(part["bytes"] for part in parts.values())
    else:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        size = path.stat().st_size
    return {"file": path.name, "bytes": size, "sha256": digest.hexdigest()}


def data_fingerprints(files: Sequence[Path], min_count: int) -> list[Content]:
    """Where counts are hidden, a hash or a size would let a reader test guesses at them."""
    if Cells(min_count).active:
        return [{"file": path.name, "bytes": None, "sha256": None} for path in files]
    return list(map(fingerprint, files))


def versions() -> dict[str, str]:
    needed = [line for line in metadata.requires("centerprofile") or [] if "extra ==" not in line]
    names = ["centerprofile", *(re.split(r"[^\w.-]", line)[0] for line in needed)]
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}


def fingerprints(study: Study | RatesStudy, notebooks: Sequence[Path] = ()) -> Content:
    """The hashes of all that a run rests on. The files must still be those that were read."""
    found = {
        "data": data_fingerprints(study.files, study.spec.min_count),
        "study_file": fingerprint(study.path),
        "notebooks": [fingerprint(path) | {"built_in": is_built_in(path)} for path in notebooks],
    }
    if isinstance(study, Study) and study.spec.benchmark_model:
        found["benchmark_model"] = fingerprint(
            resolve(study.spec.benchmark_model, study.path.parent)
        )
    for path, stamp in study.stamps.items():
        if stamps_of(path)[path] != stamp:
            raise InputError(f"{path.name} changed while it was being read. Run again.")
    return found


def _without_folders(settings: Any, key: str = "") -> Any:
    """The settings, in which an absolute path is only its file's name."""
    if isinstance(settings, dict):
        return {name: _without_folders(value, name) for name, value in settings.items()}
    if key in _PATHS and isinstance(settings, str):
        path = PureWindowsPath(settings)  # which reads both kinds of slash
        return path.name if path.anchor else settings
    return settings


def _without_values(spec: SourceSpec) -> Content:
    """The settings, with `{"withheld": 4}` in place of four values that could be patients'."""
    settings = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    for block in ("variables", "include", "funnel_benchmark"):
        for name, keys in settings.get(block, {}).items():
            for key, value in keys.items():
                chosen = (
                    key in ("min", "max") and value and is_round(value) and not is_id(spec, name)
                )
                if value and key not in _NO_VALUES and not chosen:
                    lists = value.values() if isinstance(value, dict) else [value]
                    keys[key] = {"withheld": sum(map(np.size, lists))}
    return settings


def write_manifest(
    folder: Path,
    study: Study | RatesStudy,
    parameters: Parameters,
    sources: Content | None = None,
) -> None:
    seeds = {name: value for name, value in parameters.items() if name.endswith("seed")}
    if isinstance(study, Study) and study.cohort.data.imputation:
        seeds["imputation_seed"] = study.cohort.data.imputation.seed
    settings = _without_folders(_without_values(study.spec))
    made_with = {"study": settings, "parameters": dict(parameters), "seeds": seeds}
    write_facts(folder, {**(sources or fingerprints(study)), **made_with})


def write_facts(folder: Path, content: Content) -> None:
    manifest = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **content,
        "versions": versions(),
        "files": files_in(folder),
    }
    text = json.dumps(manifest, indent=2, ensure_ascii=False)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")
