import nbformat
import pytest

import analysis_lib as al
from analysis_lib.app.classroom import explorer, hospitals
from analysis_lib.app.classroom.exercises import ANSWERS, check
from analysis_lib.app.classroom.handout import LESSON, SOLUTIONS, handout


def test_the_students_notebook_is_made_from_the_solutions():
    lesson = nbformat.read(LESSON, as_version=4)
    assert lesson == handout()
    assert sum("answer = ...\ncheck(" in cell.source for cell in lesson.cells) == len(ANSWERS)


def test_every_solution_is_marked_correct():
    """nbval checks that these stored outputs are what the solutions give."""
    cells = [c for c in nbformat.read(SOLUTIONS, as_version=4).cells if "# Solution" in c.source]
    assert [cell.outputs[0].text[:7] for cell in cells] == ["Correct"] * len(ANSWERS)


@pytest.mark.parametrize("exercise", ANSWERS)
def test_other_answers_get_a_hint(exercise, capsys):
    for answer in (..., "many", -1):
        check(exercise, answer)
    starts = [line[:7] for line in capsys.readouterr().out.splitlines()]
    assert starts == ["Not ans", "The ans", "Not qui"]


def test_the_league_table_misleads_and_the_smr_does_not():
    patients = hospitals.patients()
    assert patients.groupby("hospital")["died"].mean().rank()["B"] <= 8
    smr = al.smr(hospitals.as_cohort(patients))
    assert smr["estimate"].idxmax() == "B"
    assert smr.loc[["B", "L"], "flag"].tolist() == ["worse", "as expected"]


def test_the_sliders_redraw_even_at_their_extremes():
    size, rate, mix, year, sentence, image = explorer.sliders().children
    before = bytes(image.value)
    size.value = 1000
    assert "With 1000 patients each" in sentence.value
    assert bytes(image.value) != before
    size.value, rate.value, mix.value = size.min, rate.min, mix.max
    for year.value in range(4):
        assert "With 20 patients each" in sentence.value or "Too few deaths" in sentence.value


def test_new_copies_the_notebooks_and_studies_that_load(tmp_path, cli):
    assert cli("new", tmp_path / "class").exit_code == 0
    assert (tmp_path / "class/notebooks/classroom/lesson.ipynb").read_bytes() == LESSON.read_bytes()
    assert [
        cli("check", tmp_path / "class" / name).exit_code for name in ("study.yml", "liver.yml")
    ] == [0, 0]
    assert "not an empty folder" in cli("new", tmp_path / "class").stderr
