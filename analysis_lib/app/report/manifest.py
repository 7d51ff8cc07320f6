"""manifest.json: what is needed to make a run again."""

import hashlib
import json
import platform
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

from analysis_lib.app.readers.files import parts_of, stamps_of
from analysis_lib.app.report.folder import MANIFEST, files_in
from analysis_lib.app.report.notebooks import is_built_in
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


def fingerprint(path: Path) -> dict[str, Any]:
    if path.is_dir():  # Parquet in parts, whose paths hold data too
        parts = {part.relative_to(path).as_posix(): fingerprint(part) for part in parts_of(path)}
        digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
        size = sum(part["bytes"] for part in parts.values())
        return {"file": path.name, "bytes": size, "sha256": digest}
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"file": path.name, "bytes": path.stat().st_size, "sha256": digest}


def versions() -> dict[str, str]:
    needed = [line for line in metadata.requires("centerprofile") or [] if "extra ==" not in line]
    names = ["centerprofile", *(re.split(r"[^\w.-]", line)[0] for line in needed)]
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}


def fingerprints(study: Study | RatesStudy, notebooks: Sequence[Path] = ()) -> dict[str, Any]:
    """The hashes of all that a run rests on. The files must still be those that were read."""
    found = {
        "data": [fingerprint(path) for path in study.files],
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
    if key in ("data", "layout", "true_effects", "simulations", "benchmark_model") and isinstance(
        settings, str
    ):
        path = PureWindowsPath(settings)  # which reads both kinds of slash
        return path.name if path.anchor else settings
    return settings


def _without_values(spec: SourceSpec) -> dict[str, Any]:
    """The settings, with `{"withheld": 4}` in place of four values that could be patients'."""
    settings = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    for block in ("variables", "include", "funnel_benchmark"):
        for name, keys in settings.get(block, {}).items():
            for key, value in keys.items():
                if not value or key in _NO_VALUES:
                    continue
                if key not in ("min", "max") or not is_round(value) or is_id(spec, name):
                    lists = value.values() if isinstance(value, dict) else [value]
                    keys[key] = {
                        "withheld": sum(len(v) if isinstance(v, list) else 1 for v in lists)
                    }
    return settings


def write_manifest(
    folder: Path,
    study: Study | RatesStudy,
    parameters: Mapping[str, Any],
    sources: Mapping[str, Any] | None = None,
) -> None:
    seeds = {name: value for name, value in parameters.items() if name.endswith("seed")}
    if isinstance(study, Study) and study.cohort.data.imputation:
        seeds["imputation_seed"] = study.cohort.data.imputation.seed
    settings = _without_folders(_without_values(study.spec))
    made_with = {"study": settings, "parameters": dict(parameters), "seeds": seeds}
    write_facts(folder, {**(sources or fingerprints(study)), **made_with})


def write_facts(folder: Path, content: Mapping[str, Any]) -> None:
    manifest = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **content,
        "versions": versions(),
        "files": files_in(folder),
    }
    text = json.dumps(manifest, indent=2, ensure_ascii=False)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")
