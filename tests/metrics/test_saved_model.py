import json

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.errors import quietly
from tests.cohorts import LUNG_STUDY, cohort_of, lung_frame, random_frame, write_study

TYPED = {
    "format": "centerprofile-model",
    "version": 1,
    "time_unit": "days",
    "covariates": {"age": {"per": 10}, "sex": {"levels": ["F", "M"]}},
    "coefficients": {"age": 0.5, "sex[M]": 1.0},
    "centering": {"age": 6},
    "baseline": {"time": [100, 300], "cumulative_hazard": [0.1, 0.2]},
}
TWO = pd.DataFrame(
    {"center": "A", "time": [50, 200], "event": 0, "age": [60, 80], "sex": ["M", "F"]}
)


def judged(tmp_path, content=TYPED, frame=TWO, horizon=300, unit="days"):
    text = content if isinstance(content, str) else json.dumps(content)
    (tmp_path / "model.json").write_text(text, encoding="utf-8-sig")
    return cohort_of(frame, [], horizon, benchmark_model=tmp_path / "model.json", time_unit=unit)


def test_typed_in_coefficients_by_hand(tmp_path):
    """Both scores are 1, and the hazards are 0.05 and 0.15. One center with no event is enough."""
    row = al.smr(judged(tmp_path)).loc["A"]
    assert (row["expected"], row["flag"]) == (pytest.approx(0.2 * np.e), "as expected")
    windows = al.optn_2022(judged(tmp_path), early=100, late=300).loc["A"]
    assert windows["early_expected"] == pytest.approx(0.15 * np.e)
    assert windows["conditional_expected"] == pytest.approx(0.05 * np.e)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"frame": TWO.assign(sex=["M", "X"])},
            "'sex' has a level that .* never saw: 'X' in row 1",
        ),
        ({"unit": "years"}, "time unit is days, and the study's is years"),
        ({"horizon": 301}, "beyond the saved model's baseline"),
        ({"content": json.dumps(TYPED)[:-20]}, "damaged"),
        ({"content": json.dumps(TYPED).replace("0.5", "NaN")}, "damaged at `coefficients.age`"),
        ({"content": json.dumps(TYPED).replace('"sex[M]"', '"age"')}, "'age' is given twice"),
        ({"content": TYPED | {"version": 2}}, "format version 2"),
        ({"content": TYPED | {"coefficients": {"age": 1}}}, r"lacks 'sex\[M\]'"),
        (
            {"content": TYPED | {"baseline": {"time": [1, 300], "cumulative_hazard": [0.9, 0.8]}}},
            "-log",
        ),
        ({"content": []}, "not a saved model"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, change, message):
    with pytest.raises(al.InputError, match=message):
        judged(tmp_path, **change)


@pytest.mark.parametrize("metric", [al.excess_survival, al.srr, al.funnel, al.excess_lifetime])
def test_metrics_that_compare_centers_say_why_they_cannot(tmp_path, metric):
    with pytest.raises(al.InputError, match="cannot use a `benchmark_model`"):
        metric(judged(tmp_path))


def test_the_order_of_the_keys_does_not_matter(tmp_path):
    frame = random_frame(0)
    content = al.saved_model(cohort_of(frame)).model_dump(mode="json")
    texts = json.dumps(content), json.dumps(content, sort_keys=True)
    one, other = (al.smr(judged(tmp_path, text, frame, 10, None)) for text in texts)
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("step", [0, 1, 5])
def test_one_center_alone_expects_what_the_registry_gives_it(step):
    frame = random_frame(3, n=2000, centers=8, whole_times=False)
    frame["time"] = np.floor(frame["time"] / step) * step if step else frame["time"]
    with quietly():
        whole = cohort_of(
            frame, [al.Variable("x", spline=4), "group"], interactions=[("x", "group")]
        )
    model = al.saved_model(whole)
    for center, expected in al.smr(whole)["expected"].items():
        alone = cohort_of(frame[frame["center"] == int(center)], [], benchmark_model=model)
        assert al.smr(alone)["expected"].item() == pytest.approx(expected, rel=0.01)
    if not step:
        numbers = [*model.baseline.time, *model.covariates["x"].knots]
        assert not np.isclose(frame[["time", "x"]].to_numpy().reshape(-1, 1), numbers, 1e-8).any()


@pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
def test_from_the_command_to_one_centers_report(tmp_path, cli, lung):
    assert cli("model", write_study(tmp_path), "--out", tmp_path / "model.json").exit_code == 0
    assert cli("model", tmp_path / "study.yml", "--out", tmp_path / "lung.csv").exit_code == 2
    for center, expected in al.smr(lung)["expected"].items():
        own = lung_frame().query(f"inst == {center}")
        study = write_study(tmp_path, LUNG_STUDY + "benchmark_model: model.json", own)
        alone = al.smr(al.load_study(study).cohort)
        assert alone["expected"].item() == pytest.approx(expected, rel=0.03)
    assert cli("run", study, "--out", tmp_path / "out", "--all", "--center-pages").exit_code == 0
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "judges 1 center on" in report
    assert "Not in this report: <code>srr</code> compares centers" in report
    assert (tmp_path / "out/tables/regulators.csv").exists()
    manifest = json.loads((tmp_path / "out/manifest.json").read_text())
    assert manifest["benchmark_model"]["file"] == "model.json"
