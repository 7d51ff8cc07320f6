"""The calibrated tests against docs/methods.md written out, on cohorts where every term counts.

In an ordinary cohort the allowances are zero, so a test there passes without them. The formulas
here start from the library's fitted models and imputed data sets, which have tests of their own.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import analysis_lib as al
from analysis_lib.errors import quietly
from analysis_lib.metrics import doubts
from analysis_lib.metrics.own_null import Moments, own_null_test
from analysis_lib.metrics.smr import expected_events, expected_survival
from analysis_lib.metrics.weighted_count import weighted_count_test
from tests.cohorts import cohort_of, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


@pytest.fixture(scope="module")
def unsure():
    """Center 0 is far out in `z`, center 1 lacks most of its `x`, and center 2 is very large."""
    rng, center = np.random.default_rng(3), np.repeat(range(5), [60, 60, 500, 50, 50])
    x, z = rng.normal(size=len(center)), rng.normal(2.5 * (center == 0))
    failure = rng.exponential(16 / np.exp(x + 0.4 * (center == 3)))
    loss = rng.exponential(60, len(center))
    frame = pd.DataFrame({"center": center, "time": np.minimum(failure, loss), "x": x, "z": z})
    frame["event"] = failure < loss
    frame.loc[:109, "x"] = frame["x"].where(center == 0)
    with quietly():
        imputation = al.Imputation(3, neutral=True)
        return cohort_of(frame, ["x", "z"], ties="breslow", imputation=imputation)


def processes(cohort):
    """Y and dN, with a row per event time and a column per patient."""
    times = np.unique(cohort.time[cohort.event])[:, None]
    return 1.0 * (cohort.time >= times), 1.0 * ((cohort.time == times) & cohort.event)


def members(codes):
    return np.eye(codes.max() + 1)[codes]


def breslow(data):
    """Each patient's expected events."""
    (at_risk, fails), risk = processes(data), data.stratified_fit.risk
    return risk * (fails.sum(axis=1) / (at_risk @ risk) @ at_risk)


def expected_counts(cohort):
    return np.array([breslow(data) @ members(data.center) for data in cohort.judged_on])


def model_share(cohort, expected_in=breslow):
    """g'Vg / E, averaged over the imputations."""
    shares = []
    for data in cohort.judged_on:
        expected, x, own = expected_in(data), data.design.matrix, members(data.center).T
        g = own * expected @ (x - np.average(x, axis=0, weights=expected))
        shares.append(np.diag(g @ data.stratified_fit.covariance @ g.T) / (own @ expected))
    return np.mean(shares, axis=0)


def between(values):
    """Rubin's variance between imputations, which are the rows."""
    count = len(values)
    squares = ((values - np.mean(values, axis=0)) ** 2).sum(axis=0)
    return (1 + 1 / count) * squares / max(count - 1, 1)


def count_shares(cohort):
    """What the model, and what the gaps, add to the variance of O - E as a share of E."""
    each = expected_counts(cohort)
    return model_share(cohort), between(each) / each.mean(axis=0)


def widened(model, gaps):
    return np.maximum(model + gaps + 0.9, 1)


def mid_p(count, mean):
    low = (stats.gamma.sf(mean, count) + stats.gamma.sf(mean, count + 1)) / 2
    return 2 * np.minimum(low, 1 - low)


def assert_poisson_test(table, count, mean):
    assert_allclose(table["p_value"], mid_p(count, mean), rtol=1e-4)
    for side in ("lower", "upper"):
        assert_allclose(mid_p(count, table[side] * mean), 0.05, rtol=1e-4)


def noted(table, note):
    return table["note"].str.contains(note, regex=False).tolist()


def srr_counts(cohort):
    """The SRR as a count, and its null mean."""
    parts = []
    for data in cohort.judged_on:
        (at_risk, fails), risk, own = (
            processes(data),
            data.stratified_fit.risk,
            members(data.center),
        )
        scale = (at_risk @ risk)[:, None] / (at_risk * risk @ own)
        parts.append([(scale * (fails @ own)).sum(axis=0), fails.sum(axis=1) @ scale / fails.sum()])
    total, unit = np.mean(parts, axis=0)
    return total / unit, cohort.event.sum() / unit


class TestWidening:
    def test_the_cohort_has_each_kind_of_center(self, unsure):
        model, gaps = count_shares(unsure)
        assert model[0] > 0.25 and gaps[1] > 0.25 and widened(model, gaps)[4] == 1

    def test_a_tenth_passes_and_a_quarter_is_said(self):
        model, gaps = np.array([0.04, 0.24, 0.26, 0]), np.array([0.05, 0.24, 0, 0.26])
        factor, notes = doubts.widening(model, gaps)
        assert_allclose(factor, [1, 1.38, 1.16, 1.16])
        assert notes[doubts.UNSURE_MODEL].tolist() == [False, False, True, False]
        assert notes[doubts.UNSURE_GAPS].tolist() == [False, False, False, True]

    def test_the_smr(self, unsure):
        table, (model, gaps) = al.smr(unsure), count_shares(unsure)
        expected, wider = expected_counts(unsure).mean(axis=0), widened(model, gaps)
        assert_allclose(table["expected"], expected)
        assert_poisson_test(table, table["observed"] / wider, expected / wider)
        said_from = 1 if unsure.event.sum() >= 50 * len(unsure.design.terms) else 0.25
        assert noted(table, doubts.UNSURE_MODEL) == (model > said_from).tolist()
        assert_allclose(table["widening"], wider)
        assert noted(table, doubts.UNSURE_GAPS) == (gaps > 0.25).tolist()

    def test_a_pooled_benchmark_is_not_widened_for_its_coefficients(self, unsure):
        table = al.smr(unsure.completed[0], "pooled")
        assert_poisson_test(table, table["observed"], table["expected"])

    def test_the_srr(self, unsure):
        (count, mean), wider = srr_counts(unsure), widened(*count_shares(unsure))
        assert_poisson_test(al.srr(unsure), count / wider, mean / wider)

    def test_a_saved_model_adds_the_variance_of_its_coefficient_and_its_baseline(self):
        """Each of 100 patients has x = 2 and expects 0.2 events, so E = 20 and g = 40."""
        model = al.SavedModel(
            format="centerprofile-model",
            version=1,
            covariates={"x": {}},
            coefficients={"x": 0.0},
            baseline={"time": [10], "cumulative_hazard": [0.2]},
            events=50,
            covariance={"terms": ["x"], "matrix": [[0.01]]},
        )
        frame = pd.DataFrame({"center": "A", "time": 10, "event": np.arange(100) < 30, "x": 2.0})
        wider = 0.9 + (20**2 / 50 + 40**2 * 0.01) / 20
        table = al.smr(cohort_of(frame, [], benchmark_model=model))
        assert_poisson_test(table, 30 / wider, 20 / wider)

    def test_the_funnel_says_when_gaps_add_a_quarter(self, unsure):
        table = al.funnel(unsure)
        each = np.array([al.funnel(data)["expected"] for data in unsure.completed])
        assert noted(table, doubts.UNSURE_GAPS) == list(between(each) / table["variance"] > 0.25)
        assert any(noted(table, doubts.UNSURE_GAPS))


class TestPartOfTheTime:
    def test_the_srr_of_a_center_that_runs_out_of_patients_covers_the_time_before(self):
        """Five are at risk at time 1, two of them in A, and four at time 2, one of them in A."""
        frame = pd.DataFrame({"center": list("AABBB"), "time": [1, 2, 3, 4, 4]})
        table = al.srr(cohort_of(frame.assign(event=[1, 1, 1, 0, 0]), [], 4))
        total, covered = 5 / 2 + 4 / 1, 2
        unit = total / covered
        assert_poisson_test(table.loc[["A"]], total / unit, covered / unit)

    def test_a_saved_model_expects_nothing_before_entry(self):
        model = al.SavedModel(
            format="centerprofile-model",
            version=1,
            covariates={},
            coefficients={},
            baseline={"time": [10], "cumulative_hazard": [1]},
        )
        frame = pd.DataFrame({"center": "A", "entry": [0, 4], "time": [3, 10], "event": 0})
        cohort = cohort_of(frame, [], entry="entry", benchmark_model=model)
        assert_allclose(expected_events(cohort), [0.3, 0.6])


class TestImputations:
    @pytest.mark.parametrize("metric", [al.srr, al.excess_survival, al.excess_lifetime])
    def test_standard_errors_follow_rubins_rule(self, unsure, metric):
        each = [metric(data) for data in unsure.completed]
        within = np.mean([table["se"] ** 2 for table in each], axis=0)
        estimates = np.array([table["estimate"] for table in each])
        assert_allclose(metric(unsure)["se"] ** 2, within + between(estimates))

    def test_a_class_that_is_empty_in_any_of_them_counts(self, unsure):
        each = [al.excess_survival(data, 25)["empty_classes"] for data in unsure.completed]
        assert np.ptp(each, axis=0).any()
        assert_allclose(al.excess_survival(unsure, 25)["empty_classes"], np.max(each, axis=0))

    def test_expected_survival_is_the_mean_of_their_survivals(self, unsure):
        (at_risk, fails), own = processes(unsure), members(unsure.center)
        risks = [data.stratified_fit.risk for data in unsure.completed]
        each = [np.exp(-r * (fails.sum(axis=1) / (at_risk @ r)).sum()) for r in risks]
        assert_allclose(expected_survival(unsure), np.mean(each, axis=0) @ own / own.sum(axis=0))


def weighted_moments(data, worth=1.0):
    """For two classes: each center's L, and its mu and v with a row per class."""
    (at_risk, fails), risk, own = processes(data), data.stratified_fit.risk, members(data.center)
    classes = members((risk > np.median(risk) * (1 + 1e-9)).astype(int))
    cells = np.outer(own.sum(axis=0), classes.mean(axis=0)) / (own.T @ classes)
    weight = (own @ cells * classes).sum(axis=1)
    null = (fails @ classes / (at_risk * risk @ classes)) @ classes.T * risk * at_risk
    jump = np.reshape(worth, (-1, 1)) * weight / (at_risk * weight @ own @ own.T)
    mean, variance = (classes.T * (jump**k * null).sum(axis=0) @ own for k in (1, 2))
    return (jump * fails).sum(axis=0) @ own, mean, variance


def reference_share(noise, shares):
    """What comparing with the average adds to a center's own variance, as a share of it."""
    return (np.eye(len(noise)) - shares) ** 2 @ noise / noise - 1


def own_null(cohort, moments, total, scale, shares):
    """The weighted count's test, which `TestSaddlepoint` checks, with its inputs written out."""
    hazard, mean, variance = moments
    noise = variance.sum(axis=1).mean(axis=0)
    wider = widened(model_share(cohort), between(hazard - mean.sum(axis=1)) / noise)
    wider += np.maximum(reference_share(noise, shares), 0)
    jump = np.vstack(variance / mean) * wider
    return weighted_count_test(total, scale * np.vstack(mean) / len(mean) / jump, jump)


def stacked(cohort, worth=1.0):
    each = [weighted_moments(data, worth) for data in cohort.judged_on]
    return [np.array(part) for part in zip(*each, strict=True)]


class TestOwnNull:
    def test_the_reference_adds_to_the_large_center_alone(self, unsure):
        noise = weighted_moments(unsure.completed[0])[2].sum(axis=0)
        added = reference_share(noise, np.full(5, 0.2))
        assert added[2] > 0.5 and (np.delete(added, 2) < 0).all()

    @pytest.mark.parametrize("reference", ["centers", "patients"])
    def test_excess_survival(self, unsure, reference):
        sizes = np.bincount(unsure.center) if reference == "patients" else np.ones(5)
        shares, (hazard, mean, variance) = sizes / sizes.sum(), stacked(unsure)
        survival, null = np.exp(-hazard).mean(axis=0), mean.sum(axis=1).mean(axis=0)
        seen = null - variance.sum(axis=1).mean(axis=0) / 2
        scale = optimize.brentq(lambda c: shares @ (np.exp(-c * seen) - survival), 0, 9)
        test = own_null(unsure, (hazard, mean, variance), -np.log(survival), scale, shares)
        limits = np.exp(-scale * null * test.interval(np.full(5, 0.05))) - np.exp(-scale * null)
        table = al.excess_survival(unsure, 2, reference=reference)
        assert_allclose(table["p_value"], test.p_value, rtol=1e-6)
        assert_allclose(table[["upper", "lower"]].T, limits, rtol=1e-6)

    def test_excess_lifetime(self, unsure):
        """An event is worth the area under the cohort's curve from its time to the horizon."""
        at_risk, fails = processes(unsure)
        steps = fails.sum(axis=1) / at_risk.sum(axis=1)
        widths = np.diff(np.unique(unsure.time[unsure.event]), append=10)
        worth = np.cumsum((np.exp(-steps.cumsum()) * widths)[::-1])[::-1]
        moments = stacked(unsure, worth)
        total, null = moments[0].mean(axis=0), moments[1].sum(axis=1).mean(axis=0)
        scale = total.sum() / null.sum()
        test = own_null(unsure, moments, total, scale, np.full(5, 0.2))

        def gained(factor):
            hazard = np.outer(steps.cumsum(), scale * null / (worth @ steps))
            return widths @ (np.exp(-factor * hazard) - np.exp(-hazard))

        table = al.excess_lifetime(unsure, 2)
        assert_allclose(table["p_value"], test.p_value, rtol=1e-6)
        factors = [total / (scale * null), *test.interval(np.full(5, 0.05))]
        for column, factor in zip(["corrected", "upper", "lower"], factors, strict=True):
            assert_allclose(table[column], gained(factor), rtol=1e-3)  # it uses a grid of times

    def test_other_noise_widens_by_its_share(self):
        """Without covariates and with equal centers, nothing else does."""
        cohort, ones = cohort_of(random_frame(0), []), np.ones((1, 6))
        total, other = np.linspace(0.2, 2, 6), np.linspace(0, 0.25, 6)
        moments = [Moments(total, ones, ones / 10)]
        test, _ = own_null_test(cohort, moments, total, 1.0, np.full(6, 1 / 6), other)
        jump = ones / 10 + other
        assert_allclose(test.p_value, weighted_count_test(total, 1 / jump, jump).p_value)


class TestSaddlepoint:
    EVENTS, JUMP = np.array([3.0, 0.5]), np.array([0.4, 1.5])

    def result(self, total, factor=1.0):
        events = factor * self.EVENTS
        return weighted_count_test(np.array([total]), events[:, None], self.JUMP[:, None])

    def r_star(self, total, factor=1.0):
        def derivative(s, order):
            return factor * self.EVENTS @ (self.JUMP**order * np.exp(s * self.JUMP))

        s = optimize.brentq(lambda s: derivative(s, 1) - total, -30, 30, xtol=1e-14)
        cumulant = derivative(s, 0) - derivative(0, 0)
        root = np.sign(s) * np.sqrt(2 * (s * total - cumulant))
        return root + np.log(s * np.sqrt(derivative(s, 2)) / root) / root

    @pytest.mark.parametrize("total", [0.8, 1.6, 2.5, 9])
    def test_it_is_barndorff_nielsens_formula(self, total):
        test = self.result(total)
        assert_allclose(test.p_value, 2 * stats.norm.sf(abs(self.r_star(total))))
        limits = np.ravel(test.interval(np.array([0.1])))
        assert_allclose([self.r_star(total, f) for f in limits], stats.norm.ppf([0.95, 0.05]))

    def test_at_the_mean_it_is_a_sixth_of_the_skewness(self):
        mean, variance, third = (self.EVENTS @ self.JUMP**k for k in (1, 2, 3))
        test = self.result(mean)
        assert_allclose(test.p_value, 2 * stats.norm.sf(third / variance**1.5 / 6))
        assert test.worse.all()

    def test_no_events_have_the_poisson_mid_p(self):
        test = self.result(0.0)
        assert_allclose(test.p_value, np.exp(-3.5))
        assert_allclose(np.ravel(test.interval(np.array([0.05]))), [0, -np.log(0.05) / 3.5])

    def test_a_tiny_total_is_no_rarer_than_having_no_events(self):
        assert_allclose(self.result(0.1).p_value, 2 * np.exp(-3.5))


@pytest.fixture(scope="module")
def coarse():
    """Four long steps, in centers that run from the fit to the frail."""
    rng, center = np.random.default_rng(0), np.arange(1500) % 5
    x = rng.normal(center / 2 - 1)
    time = np.ceil(rng.exponential(5 / np.exp(0.8 * x)))
    return pd.DataFrame({"center": center, "time": time, "event": True, "x": x})


def step(risk, events):
    """The h at which the chances 1 - exp(-r h) add up to the events."""
    return optimize.brentq(lambda h: np.expm1(-risk * h).sum() + events, 0, 50)


def discrete(cohort, risk, strata):
    """Each patient's chances of the event, added over the steps at which they are at risk."""
    total = np.zeros(len(risk))
    for stratum in members(strata).T:
        for at_risk, fails in zip(*processes(cohort), strict=True):
            there = risk * at_risk * stratum
            total -= np.expm1(-there * step(there, fails @ stratum))
    return total


def without_trend(cohort, risk, strata):
    """The risks, raised to the power at which the residuals have no trend in the score."""

    def trend(power):
        return np.log(risk) @ (cohort.event - discrete(cohort, risk**power, strata))

    return risk ** optimize.brentq(trend, 0.8, 1.6)


def moved_for_ties(cohort, expected):
    """E, moved to within a tenth of a standard deviation of the discrete model's."""
    risk = without_trend(cohort, cohort.stratified_fit.risk, cohort.center)
    target = discrete(cohort, risk, 0 * cohort.center) @ members(cohort.center)
    moved = np.clip(expected, target - np.sqrt(expected) / 10, target + np.sqrt(expected) / 10)
    assert (moved != expected).sum() >= 2
    return moved


class TestHeavyTies:
    def test_the_smr(self, coarse):
        cohort = cohort_of(coarse, ["x"], 4, ties="breslow")
        table, wider = al.smr(cohort), widened(*count_shares(cohort))
        mean = moved_for_ties(cohort, expected_counts(cohort)[0])
        assert_poisson_test(table, table["observed"] / wider, mean / wider)

    @pytest.mark.parametrize("ties", ["breslow", "efron"])
    def test_the_srr_starts_from_breslows_hazard_under_either_rule(self, coarse, ties):
        cohort = cohort_of(coarse, ["x"], 4, ties=ties)
        (count, mean), expected = srr_counts(cohort), expected_counts(cohort)[0]
        mean *= moved_for_ties(cohort, expected) / expected
        wider = widened(model_share(cohort, expected_events), 0)
        assert_poisson_test(al.srr(cohort), count / wider, mean / wider)

    def test_a_saved_model_is_not_moved_and_doubts_only_an_unusual_case_mix(self, coarse):
        model = al.saved_model(cohort_of(coarse, ["x"], 4))
        cohort = cohort_of(coarse, [], 4, benchmark_model=model)
        assert (doubts.tie_bias(cohort, np.full(5, 100.0)) == 1).all()
        doubted = noted(al.smr(cohort), doubts.COARSE_TIMES)
        assert doubted[0] and not any(doubted[1:4])  # the fittest, and those of a usual case mix

    def test_the_funnel_raises_the_risks_until_no_trend_is_left(self, coarse):
        """Nobody is lost, so each patient's chance is that of an event by the horizon."""
        cohort = cohort_of(coarse, ["x"], 4)
        risk = without_trend(cohort, cohort.pooled_fit.risk, 0 * cohort.center)
        hazard = sum(
            step(y * risk, fails.sum()) for y, fails in zip(*processes(cohort), strict=True)
        )
        chance = -np.expm1(-hazard * risk)
        assert_allclose(al.funnel(cohort)["expected"], chance @ members(cohort.center), rtol=1e-4)
