"""The levels, limits and thresholds that turn an estimate into a verdict, each to its digits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import analysis_lib as al
from analysis_lib.metrics.cusum import _null_peaks, one_sided
from analysis_lib.metrics.doubts import LOSS_TRACKS_RISK
from analysis_lib.metrics.flags import bootstrap_test, mid_p_test
from analysis_lib.metrics.multiplicity import overdispersion
from analysis_lib.metrics.pseudo import UNEVEN
from analysis_lib.metrics.risk_standardized import _Replicate, _Sample, logistic_models
from tests.cohorts import cohort_of, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


class TestFlags:
    @pytest.mark.parametrize(
        ("metric", "null", "above"),
        [(al.srr, 1, "worse"), (al.funnel, 1, "worse"), (al.excess_survival, 0, "better")],
    )
    def test_the_published_rule_is_walds(self, lung, metric, null, above):
        table = metric(lung, rule="published", alpha=0.2)
        z = (table["estimate"] - null) / table["se"]
        assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(z)))
        limits = stats.norm.interval(0.8, table["estimate"], table["se"])
        assert_allclose(table[["lower", "upper"]].T, limits)
        assert set(table["flag"][z > stats.norm.ppf(0.9)]) == {above}

    def test_no_events_are_never_worse_however_few_are_expected(self):
        mean = np.array([0.01, 0.5, 3])
        test = mid_p_test(np.zeros(3), mean)
        assert_allclose(test.p_value, np.exp(-mean))
        assert not test.worse.any()

    def test_a_bootstrap_counts_draws_at_the_null_on_both_sides(self):
        draws = np.arange(100.0)[:, None] - [2, 96, 49.5]
        test = bootstrap_test(draws, null=0)
        assert_allclose(test.p_value, [2 * 3 / 100, 2 * 4 / 100, 1])
        assert test.worse[:2].tolist() == [True, False]
        assert bootstrap_test(draws, 0, high_is_worse=False).worse[:2].tolist() == [False, True]
        assert_allclose(test.interval(np.full(3, 0.05)), draws[[2, 97]])

    def test_bonferroni_counts_only_the_centers_that_are_judged(self, lung):
        """Seven of the 15 lack a risk class."""
        assert_allclose(al.excess_survival(lung, adjust="bonferroni")["alpha"], 0.05 / 8)


class TestManyCenters:
    TABLE = pd.DataFrame({"n": [10, 20, 70], "estimate": [0.0, 5, 10], "flag": "as expected"})
    TABLE["se"] = np.sqrt(23 / TABLE["n"])

    def test_the_empirical_null_matches_a_moment_winsorized_at_two(self):
        z, sizes = np.array([0.3, 1, 1.8, 2.5, 3, 9]), np.array([20, 400, 50, 300, 30, 100])
        target = stats.norm.expect(lambda x: x**2, lb=-2, ub=2) + 4 * 2 * stats.norm.sf(2)
        g = overdispersion(2 * stats.norm.sf(z), sizes)
        assert np.minimum(z**2 / (1 + g * sizes), 4).mean() == pytest.approx(target)

    def test_the_analysis_of_variance_with_unequal_sizes(self):
        """The mean is 8, the mean square 1100 / 2, and the typical size (100 - 54) / 2 = 23."""
        between = (550 - 23) / 23
        found = al.between_center_variation(self.TABLE)
        assert_allclose(found, [np.sqrt(between), between / (between + 1), 23])
        assert_allclose(al.reliability(self.TABLE), between / (between + self.TABLE["se"] ** 2))

    def test_its_limits_put_cochrans_q_at_its_critical_values(self):
        found, estimate = al.between_center_variation(self.TABLE, 0.1), self.TABLE["estimate"]
        for side, share in {"lower": 0.95, "upper": 0.05}.items():
            weights = 1 / (found[f"between_sd_{side}"] ** 2 + self.TABLE["se"] ** 2)
            q = weights @ (estimate - np.average(estimate, weights=weights)) ** 2
            assert stats.chi2.cdf(q, 2) == pytest.approx(share)


def either_side(observed, expected):
    return pd.DataFrame({"observed": observed, "expected": expected * np.array([0.999, 1.001])})


class TestRegulators:
    @pytest.mark.parametrize(("observed", "ratio", "chance"), [(40, 1.2, 0.75), (2, 2.5, 0.1)])
    def test_each_boundary_of_2014(self, observed, ratio, chance):
        expected = stats.gamma.isf(chance, observed + 2) / ratio - 2
        assert al.optn_2014(either_side(observed, expected)).tolist() == [True, False]

    @pytest.mark.parametrize(
        ("observed", "expected"), [(150, 150 / 1.5), (4, 4 - 3), (10, stats.gamma.ppf(0.05, 10))]
    )
    def test_each_boundary_of_cms(self, observed, expected):
        assert al.cms_2007(either_side(observed, expected)).tolist() == [True, False]

    def test_the_windows_of_2022_meet_at_a_day_with_events(self):
        cohort = cohort_of(random_frame(0))
        table = al.optn_2022(cohort, early=3, late=10)
        for name, within in {"early": cohort.time <= 3, "conditional": cohort.time > 3}.items():
            observed = np.bincount(cohort.center, cohort.event & within)
            assert_allclose(table[f"{name}_observed"], observed)
            posterior = stats.gamma(observed + 2, scale=1 / (table[f"{name}_expected"] + 2))
            assert_allclose(table[f"{name}_chance"], posterior.sf(1.75))


class TestFunnel:
    def test_its_error_is_that_of_the_count_and_its_strict_limits_are_bonferronis(self, lung):
        table = al.funnel(lung, rule="published")
        se = np.sqrt(table["variance"]) / table["expected"]
        assert_allclose(table["se"], se)
        limits = stats.norm.interval(1 - 0.05 / 15, 1, se)
        assert_allclose(table[["strict_lower", "strict_upper"]].T, limits)

    def test_the_interval_of_a_center_without_events_starts_at_zero(self):
        table = al.funnel(cohort_of(random_frame(0).eval("event = event & (center > 0)")))
        assert table.loc["0", "lower"] == 0

    def test_with_equal_risks_and_no_losses_tied_competing_events_are_expected_as_seen(self):
        frame = random_frame(0).assign(event=lambda f: np.where(f["event"], 1, 2))
        table = al.funnel(cohort_of(frame, [], competing_values=[2]))
        assert_allclose(table["expected"], table["observed"].mean())

    def test_a_competing_event_leaves_before_a_tied_loss(self):
        """So one of the other two in A is lost at time 1, and half of A's chance at 2 is seen."""
        rows = [("A", 1, 2), ("A", 1, 0), ("A", 3, 0), ("B", 2, 1), ("B", 3, 0), ("B", 3, 0)]
        frame = pd.DataFrame(rows, columns=["center", "time", "event"])
        table = al.funnel(cohort_of(frame, [], 3, competing_values=[2]), rule="published")
        assert_allclose(table["expected"], np.exp(-1 / 6) * -np.expm1(-1 / 4) * np.array([1.5, 3]))

    @pytest.mark.parametrize(("size", "classes"), [(399, 5), (400, 10)])
    def test_loss_that_tracks_risk_gets_a_curve_for_each_fifth_or_tenth(self, size, classes):
        """Center 0 loses half of its sicker patients at once, and their events cannot be seen."""
        rng, center = np.random.default_rng(0), np.repeat([0, 1], [size, 800 - size])
        x = rng.normal(size=800)
        lost = (center == 0) & (rng.random(800) < special.expit(2 * x - 1))
        time = np.where(lost, 0, rng.exponential(20 / np.exp(x)))
        frame = pd.DataFrame({"center": center, "time": time, "event": ~lost, "x": x})
        cohort = cohort_of(frame, ["x"])
        risk, hazard = cohort.pooled_fit.risk, 0
        for u in time[cohort.event]:
            hazard += optimize.brentq(
                lambda h, r: np.expm1(-r * h).sum() + 1, 0, 1, (risk[time >= u],)
            )
        own = pd.DataFrame({"seen": ~lost, "class": pd.qcut(x, classes, labels=False)})[:size]
        seen = own.groupby("class")["seen"].transform("mean")
        row = al.funnel(cohort).loc["0"]
        assert LOSS_TRACKS_RISK in row["note"]
        assert row["expected"] == pytest.approx(seen @ -np.expm1(-hazard * risk[:size]))


class TestPseudoObservations:
    def test_without_covariates_or_losses_its_noise_is_binomial(self):
        """Of 40 patients a center, a tenth of all survive: the noise is skewed."""
        center = np.arange(240) % 6
        survives = np.arange(240) // 6 < np.array([0, 2, 3, 4, 5, 10])[center]
        frame = pd.DataFrame({"center": center, "time": np.where(survives, 10, 5)})
        table = al.pseudo_observations(cohort_of(frame.assign(event=~survives), []), 3000)
        low, high = stats.binom.ppf([0.025, 0.975], 40, 0.1) / 40
        survival = np.bincount(center, survives) / 40
        assert_allclose(table["se"], np.sqrt(0.1 * 0.9 / 40), rtol=0.04)
        assert_allclose(table[["lower", "upper"]].T, [survival - high, survival - low], atol=1e-6)
        z = (2 * survival - low - high) / (high - low) * stats.norm.ppf(0.975)
        assert_allclose(table["z"], z, atol=1e-6)
        assert table["flag"].tolist() == ["worse", *["as expected"] * 4, "better"]

    def test_each_patient_adds_noise_by_their_own_chance(self):
        """Half survive in center 0, and one in twenty in center 1, as `x` predicts."""
        center, rank = np.divmod(np.arange(200), 100)
        survives = rank < np.array([50, 5])[center]
        frame = pd.DataFrame({"center": center, "time": np.where(survives, 10, 5), "x": center})
        table = al.pseudo_observations(cohort_of(frame.assign(event=~survives), ["x"]), 2000)
        assert_allclose(table["se"], np.sqrt([0.5 * 0.5 / 100, 0.05 * 0.95 / 100]), rtol=0.05)

    def test_censoring_is_uneven_from_fifteen_points_over_the_cohorts(self):
        center, rank = np.divmod(np.arange(400), 100)
        lost = rank < np.array([0, 0, 30, 32])[center]  # 15.5% of all
        time = np.select([lost, rank < 60], [1, 5], 10)
        frame = pd.DataFrame({"center": center, "time": time, "event": time == 5})
        notes = al.pseudo_observations(cohort_of(frame, []), 20)["note"]
        assert [UNEVEN in note for note in notes] == [False, False, False, True]


class TestCusum:
    def test_the_chart_is_its_recursion_at_any_hazard_ratio(self):
        observed, expected, chart = (
            np.array([1, 0, 0, 2, 0]),
            np.array([0.1, 0.2, 2, 0.3, 0.1]),
            [0],
        )
        for seen, mean in zip(observed, expected, strict=True):
            chart.append(max(0, chart[-1] + np.log(3) * seen - 2 * mean))
        assert_allclose(one_sided(observed, expected, 3), chart[1:])

    @pytest.mark.parametrize("ratio", [1.5, 3])
    def test_null_peaks_of_one_day_are_a_poisson_counts(self, ratio):
        peaks = _null_peaks(np.array([4.0]), ratio, 40_000, np.random.default_rng(0))
        exact = stats.poisson(4).expect(
            lambda count: np.maximum(np.log(ratio) * count - (ratio - 1) * 4, 0)
        )
        assert peaks.mean() == pytest.approx(exact, rel=0.1)

    def test_the_estimate_has_the_poisson_error_and_interval(self):
        table = al.cusum(cohort_of(random_frame(0).assign(start="2020-01-01"), start="start"))
        assert_allclose(table["se"], np.sqrt(table["expected"]))
        for side, tail in {"lower": 0.975, "upper": 0.025}.items():
            count = stats.poisson(table[side] + table["expected"])
            assert_allclose(count.cdf(table["observed"]) - count.pmf(table["observed"]) / 2, tail)

    def test_beyond_the_simulated_peaks_the_tail_is_exponential(self):
        """At a level of 20 / 200 the threshold is the twentieth highest of them."""
        frame = random_frame(0).assign(start="2020-01-01")
        frame["time"] //= np.where(frame["center"] == 0, 4, 1)
        row = al.cusum(cohort_of(frame, start="start"), alpha=0.1, replicates=200).loc["0"]
        assert row["peak"] > row["threshold"] + 1
        assert row["p_value"] == pytest.approx(0.1 * np.exp(row["threshold"] - row["peak"]))


@pytest.fixture(scope="module")
def stays():
    rng, center = np.random.default_rng(0), np.arange(480) // 40
    x = rng.normal(size=480)
    died = rng.random(480) < special.expit(x - 0.5 + rng.normal(0, 1, 12)[center])
    return pd.DataFrame({"center": center, "died": died, "x": x})


def binary(frame, **settings):
    return al.Cohort.from_frame(frame, "center", None, "died", ["x"], **settings)


def sample_of(frame):
    return _Sample.of(binary(frame), np.ones(len(frame), dtype=bool))


class TestRiskStandardized:
    def test_the_overall_rate_is_among_those_whose_outcome_is_known(self, lung):
        table = al.risk_standardized_rate(lung, bootstrap=0)
        overall = lung.event.sum() / (lung.event | (lung.time == 365)).sum()
        assert_allclose(table["estimate"], overall * table["predicted"] / table["expected"])

    def test_a_replicate_refits_the_drawn_centers_and_draws_each_effect(self, stays):
        ratios = _Replicate([sample_of(stays)], [None])(np.random.default_rng(1))
        rng = np.random.default_rng(1)
        drawn = np.sort(rng.integers(12, size=12))
        parts = [stays[stays["center"] == j].assign(center=k) for k, j in enumerate(drawn)]
        sample = sample_of(pd.concat(parts, ignore_index=True))  # a repeat is another center
        fit, (present, first) = sample.fit(), np.unique(drawn, return_index=True)
        linear, mode = (sample.design @ fit.coef).reshape(12, 40)[first], fit.effect[first]
        chance = special.expit(linear + mode[:, None])
        effect = rng.normal(mode, ((chance * (1 - chance)).sum(axis=1) + fit.sd**-2) ** -0.5)
        predicted = special.expit(linear + effect[:, None]).sum(axis=1)
        assert_allclose(ratios[present], predicted / special.expit(linear).sum(axis=1), rtol=1e-5)
        assert np.isnan(np.delete(ratios, present)).all()

    def test_replicates_draw_on_every_imputation(self, stays):
        """Two stand-ins for imputations, in which center 0 is the best and the worst."""
        sample = sample_of(stays)
        each = [replace(sample, outcome=np.where(sample.center, sample.outcome, k)) for k in (0, 1)]
        task, rng = _Replicate(each, [None, None]), np.random.default_rng(0)
        ratios = [task(rng)[0] for _ in range(12)]
        assert np.nanmin(ratios) < 0.5 and np.nanmax(ratios) > 1.5

    def test_the_error_is_near_a_quarter_of_the_interval(self, stays):
        table = al.risk_standardized_rate(binary(stays), bootstrap=80, workers=1)
        widths = (table["upper"] - table["lower"]) / table["se"]
        assert widths.median() == pytest.approx(2 * stats.norm.ppf(0.975), rel=0.2)

    def test_where_centers_are_alike_the_coefficients_have_the_logistic_errors(self, stays):
        alike = pd.concat([stays[:40].assign(center=k) for k in range(4)], ignore_index=True)
        cohort = binary(alike, repeated_rows="real")
        plain = sm.Logit(cohort.event * 1.0, sm.add_constant(cohort.design.matrix)).fit(disp=False)
        assert_allclose(logistic_models(cohort)[1]["se"], plain.bse, rtol=1e-4)
