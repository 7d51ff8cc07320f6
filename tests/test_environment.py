import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_dependency_is_pinned_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "constraints.txt").read_text().splitlines()]
    extras = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]
    for needed in map(Requirement, PROJECT["dependencies"] + extras):
        versions = [next(iter(pin.specifier)).version for pin in pins if pin.name == needed.name]
        assert needed.name == PROJECT["name"] or versions, needed
        assert all(version in needed.specifier for version in versions), needed


def test_conda_installs_what_make_installs():
    python, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python.removeprefix("python=") in SpecifierSet(PROJECT["requires-python"])
    assert pip["pip"] == ["--constraint constraints.txt", "--editable .[dev]"]
    assert " ".join(pip["pip"]) in (ROOT / "Makefile").read_text().replace("'", "")
