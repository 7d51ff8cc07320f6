import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from analysis_lib.metrics.metric import all_metrics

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
    makefile = (ROOT / "Makefile").read_text()
    assert "--constraint constraints.txt --editable" in makefile
    assert "$(INSTALL) '.[dev]'" in makefile


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_python_that_is_too_new_gets_a_plain_message(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    pretend = "import sys; sys.version_info = (3, 15, 0); exec(sys.argv[2])"
    (tmp_path / "future.py").write_text(pretend)
    command = ["make", "report", f"PYTHON={sys.executable} future.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "need Python 3.11 to 3.14, and this is 3.15" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_the_help_names_every_metric_without_importing_them(cli):
    assert all(name in cli("table", "--help").stdout for name in [*all_metrics(), "stress_test"])
    probe = "import sys, analysis_lib.app.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0
