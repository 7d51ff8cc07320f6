"""Every public name is documented, its examples run, and the page that lists them is current."""

import doctest
import inspect
from collections import Counter
from importlib import metadata

import pandas as pd
import pytest
import yaml
from matplotlib import pyplot

import analysis_lib as al
from tests import reference

FUNCTIONS, ROOT = reference.functions(), reference.PAGE.parents[1]
EVERYTHING = {name: item for group in reference.public().values() for name, item in group.items()}
WITH_EXAMPLES = [name for name, item in EVERYTHING.items() if ">>>" in (item.__doc__ or "")]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_lists_its_parameters_and_its_result(name):
    function = FUNCTIONS[name]
    assert reference.summary(function).endswith(".")
    assert sorted(reference.section(function, "Parameters")) == sorted(
        reference.parameters(function)
    )
    returns_nothing = inspect.signature(function).return_annotation is None
    assert bool(reference.section(function, "Returns")) != returns_nothing


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs_as_it_stands(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, {}, name, None, None)
    with pd.option_context("display.width", 80), pyplot.ioff():
        assert (
            doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
        )
    pyplot.close("all")


def test_the_functions_that_the_notebooks_use_most_have_an_example():
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("notebooks/**/*.ipynb"))
    uses = Counter({name: text.count(f"al.{name}(") for name in FUNCTIONS})
    assert [name for name, _ in uses.most_common(25) if name not in WITH_EXAMPLES] == []


def test_the_page_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run `make reference`."


def test_there_is_one_version(cli):
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_bytes())
    assert al.__version__ == metadata.version("centerprofile") == cited["version"]
    assert al.__version__ in cli("--version").stdout
