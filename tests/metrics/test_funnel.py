import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import analysis_lib as al
from analysis_lib.metrics.poisson_binomial import PoissonBinomial, exact_test
from analysis_lib.models.mixtures import averaged_failure
from analysis_lib.models.ties import discrete_hazard
from tests.cohorts import (
    LUNG_STUDY,
    cohort_of,
    five_patients,
    lung_cohort,
    lung_frame,
    random_frame,
    seeds,
    write_study,
)
from tests.r_results import LUNG


def test_worked_example():
    first, last = -np.expm1([-1 / 5, -31 / 30])
    chance = np.array([last, first / 3 + 2 * last / 3])
    table = al.funnel(five_patients(), rule="published")
    assert_allclose(table["expected"], chance * [2, 3])
    assert_allclose(table["variance"], chance * (1 - chance) * [2, 3])
    assert_allclose(table["effective_n"], chance / (1 - chance) * [2, 3] * 2 / 3)
    lost = al.follow_up_funnel(five_patients(), rule="published")
    assert_allclose(lost["expected"], [2 * np.exp(-1 / 2) / 4, 3 / 4])
    assert lost["observed"].tolist() == [0, 1]


def test_worked_example_with_the_baseline_for_ties():
    table = al.funnel(five_patients())
    assert_allclose(table["expected"], [2 * 11 / 15, 3 * 5 / 9])
    assert table.loc["A", "p_value"] == pytest.approx((11 / 15) ** 2)
    assert_allclose(al.follow_up_funnel(five_patients())["expected"], [2 / 8, 3 / 4])


@given(seeds, st.booleans(), st.sampled_from([0.3, 2.5]))
def test_the_baseline_for_ties_solves_its_equation(seed, whole, spread):
    cohort = cohort_of(random_frame(seed, whole_times=whole), horizon=30)
    risk = np.random.default_rng(seed).lognormal(0, spread, len(cohort))
    for sets, stratum in ((cohort.pooled_sets, 0), (cohort.center_sets, cohort.center)):
        at_risk = (cohort.time >= sets.time[:, None]) & (stratum == sets.stratum[:, None])
        chances = -np.expm1(-np.outer(discrete_hazard(sets, risk), risk))
        assert_allclose((chances * at_risk).sum(axis=1), sets.events, rtol=1e-8)


def test_agrees_with_r(lung):
    table, lost = al.funnel(lung, rule="published"), al.follow_up_funnel(lung, rule="published")
    for name in ("expected", "variance", "z"):
        assert_allclose(table[name], LUNG[f"funnel_{name}"], rtol=1e-6)
    for name in ("observed", "expected", "variance"):
        assert_allclose(lost[name], LUNG[f"lost_{name}"], rtol=1e-6)


@given(seeds, st.sampled_from([0, 0.5, 4]))
def test_the_interpolated_sum_is_the_written_out_one(seed, spread):
    rng = np.random.default_rng(seed)
    risk, center = np.exp(rng.normal(0, spread, 200)), np.arange(200) % 4
    hazard, mass, owner = rng.exponential(size=30), rng.random(30) / 30, rng.integers(0, 3, 30)
    literal = (-np.expm1(-np.outer(risk, hazard)) * (center[:, None] == owner)) @ mass
    assert_allclose(averaged_failure(risk, center, hazard, mass, owner), literal, atol=1e-13)


@given(seeds)
def test_exact_tails_match_scipy(seed):
    rng = np.random.default_rng(seed)
    chance, center = rng.random(700) ** 3, np.append(rng.integers(0, 2, 699), 2)
    observed = np.bincount(center, rng.random(700) < chance).astype(int)
    fewer, _ = PoissonBinomial(chance, center).mid_tails(observed)
    for j, count in enumerate(observed):
        peer = stats.poisson_binom(chance[center == j])
        assert fewer[j] == pytest.approx(peer.cdf(count) - peer.pmf(count) / 2)


@pytest.mark.parametrize("count", [1, 40, 200, 2500])
def test_equal_chances_give_the_binomial_mid_p_interval_even_far_out(count):
    chance, center = np.full(3000, 0.01), np.zeros(3000, dtype=int)
    test = exact_test(PoissonBinomial(chance, center), chance, center, np.array([count]))
    for limit, tail in zip(test.interval(np.array([0.05])), (0.975, 0.025), strict=True):
        peer = stats.binom(3000, limit[0] / 3000)
        assert peer.cdf(count) - peer.pmf(count) / 2 == pytest.approx(tail, abs=1e-6)


@pytest.mark.parametrize("metric", [al.funnel, al.follow_up_funnel])
@pytest.mark.parametrize("rule", ["calibrated", "published"])
@given(seed=seeds, alpha=st.sampled_from([0.05, 0.3, 0.6]))
def test_a_point_is_outside_the_limits_exactly_when_flagged(metric, rule, seed, alpha):
    table = metric(cohort_of(random_frame(seed)), alpha=alpha, rule=rule)
    assert (table.eval("estimate > limit_upper") == (table["flag"] == "worse")).all()
    assert (table.eval("estimate < limit_lower") == (table["flag"] == "better")).all()
    assert (
        table.eval("estimate > strict_upper") == (table["performance"] == "clearly worse")
    ).all()
    assert (
        table.eval("estimate < strict_lower") == (table["performance"] == "clearly better")
    ).all()


def test_without_losses_there_is_no_follow_up_to_judge():
    table = al.follow_up_funnel(cohort_of(random_frame(0).assign(event=True)))
    assert set(table["flag"]) == {"not evaluable"}


def test_a_benchmark_fitted_elsewhere(lung):
    chosen = lung.center < 7
    assert_allclose(
        al.funnel(lung, fit_on=lung.subset(np.arange(len(lung))))["expected"],
        al.funnel(lung)["expected"],
    )
    rest = al.funnel(lung.subset(~chosen), fit_on=lung.subset(chosen))
    everyone = al.funnel(lung, fit_on=lung.subset(chosen))
    assert_allclose(rest["expected"], everyone["expected"].iloc[7:])
    assert_allclose(everyone["expected"].iloc[:7], al.funnel(lung.subset(chosen))["expected"])


def test_a_benchmark_from_the_study_file(tmp_path, lung, cli):
    result = cli(
        "table",
        write_study(tmp_path, LUNG_STUDY + "funnel_benchmark: {inst: {is: [1, 12]}}"),
        "--metric",
        "funnel",
    )
    chosen = np.isin(lung.centers[lung.center], ["1", "12"])
    expected = al.funnel(lung.subset(~chosen), fit_on=lung.subset(chosen))["estimate"]
    assert [float(line.split(",")[3]) for line in result.stdout.splitlines()[1:]] == pytest.approx(
        expected.tolist()
    )


def test_a_level_that_the_benchmark_never_saw():
    frame = random_frame(0)
    cohort = cohort_of(frame)
    with pytest.raises(
        al.InputError, match="'group' has a level that the benchmark never saw: 'c' in rows"
    ):
        al.funnel(cohort, fit_on=cohort.subset(frame["group"] != "c"))


class TestImputation:
    def cohort(self, frame, seed=0):
        with pytest.warns(al.DataWarning, match="are imputed"):
            return cohort_of(frame, imputation=al.Imputation(4, seed))

    def test_it_recovers_the_model_and_penalizes_gaps(self):
        full = random_frame(0, n=9000)
        gaps = (full["center"] == 5) & (full.index % 4 > 0) | (full.index % 9 == 0)
        frame = full.assign(x=full["x"].mask(gaps), group=full["group"].mask(full.index % 7 == 0))
        cohort, complete = self.cohort(frame), cohort_of(full)
        assert len(cohort) == 9000
        assert_allclose(cohort.pooled_fit.coef, complete.pooled_fit.coef, atol=0.08)
        assert_allclose(
            cohort.pooled_fit.coef, np.mean([c.pooled_fit.coef for c in cohort.completed], axis=0)
        )
        assert (
            al.funnel(cohort).loc["5", "expected"] < 0.9 * al.funnel(complete).loc["5", "expected"]
        )
        filled = (cohort.design.matrix[:, 0] + cohort.design.means[0])[gaps]
        assert_allclose(filled, frame["x"][~cohort.event & ~cohort.lost].median())

    def test_it_is_seeded(self):
        frame = random_frame(0).assign(x=lambda f: f["x"].mask(f.index % 5 == 0))
        first, again, other = (self.cohort(frame, seed).pooled_fit.coef for seed in (1, 1, 2))
        assert (first == again).all()
        assert (first != other).any()

    def test_it_is_a_study_option(self, tmp_path):
        text = LUNG_STUDY.replace("age,", "age, meal.cal,") + "missing_covariates: impute"
        with pytest.warns(al.DataWarning):
            cohort = al.load_study(write_study(tmp_path, text, lung_frame())).cohort
        assert al.funnel(cohort)["n"].sum() == len(lung_cohort(covariates=[]))


def test_patients_with_no_risk_do_not_move_an_interval():
    chance, observed, alpha = np.full(279, 1 - 5e-9), np.array([276]), np.array([0.05])

    def interval(chance):
        center = np.zeros(len(chance), dtype=int)
        return exact_test(PoissonBinomial(chance, center), chance, center, observed).interval(alpha)

    assert_allclose(interval(np.append(chance, np.zeros(121))), interval(chance), rtol=1e-6)
