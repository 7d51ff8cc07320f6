"""`al.estimators` on plain lists: by hand, against R, and by what must hold of any data."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib import estimators
from analysis_lib.models.risk_sets import RiskSets
from tests.cohorts import lung_frame
from tests.r_results import LUNG, LUNG_COEFFICIENTS

# The first case of docs/worked-example.md, cut at its horizon. Center A is 0, and B is 1.
CENTER = [1, 0, 1, 0, 1, 0, 0, 0, 1, 0]
TIME = [2, 1, 4, 4, 2, 1, 2, 3, 1, 4]
EVENT = [1, 1, 0, 0, 1, 0, 0, 1, 0, 0]
X = [0, 1, 0, 0, 1, 0, 0, 0, 1, 1]
RISK = [2**x for x in X]
WEIGHT = [1.2, 1.2, 1.2, 0.9, 0.8, 0.9, 0.9, 0.9, 0.8, 1.2]
VARIANCES = {
    "huffer": [0.136, 55 / 256],
    "martingale": [0.13, 13 / 64],
    "estimating_equation": [0.0998, 171 / 2048],
}
WEIGHTED = ["weighted_hazard", *(f"{name}_variance" for name in VARIANCES)]


class TestByHand:
    def test_expected_events(self):
        hazard = {1: 1 / 14, 2: 1 / 14 + 2 / 9, 3: 1 / 14 + 2 / 9 + 1 / 5}
        each = estimators.expected_events(TIME, EVENT, RISK, "breslow")
        assert_allclose(each, [r * hazard[min(t, 3)] for r, t in zip(RISK, TIME, strict=True)])
        assert_allclose(np.bincount(CENTER, each), [782 / 315, 478 / 315])

    def test_efrons_ties_are_the_default(self):
        """The two who fail at time 2 have a risk of 3, half of which leaves for the second step."""
        stays, fails = 1 / 14 + 1 / 9 + 1 / 7.5, 1 / 14 + 1 / 9 + 0.5 / 7.5
        first, last = 1 / 14, stays + 1 / 5
        hazard = [fails, first, last, last, fails, first, stays, last, first, last]
        assert_allclose(estimators.expected_events(TIME, EVENT, RISK), np.multiply(RISK, hazard))

    def test_the_smr_and_its_test(self):
        expected, ratio = [782 / 315, 478 / 315], np.array([315 / 391, 315 / 239])
        root = np.sqrt(expected)
        assert_allclose(estimators.smr([2, 2], expected), ratio)
        assert_allclose(estimators.smr_standard_error(expected), 1 / root)
        assert_allclose(estimators.log_smr([2, 2], expected), [np.log(ratio), root / 2])
        assert_allclose(estimators.smr_z([2, 2], expected), ratio * root * np.log(ratio))

    def test_what_is_undefined_is_nan(self):
        observed, expected = [0, 1, 0], [4, 0, 0]
        assert_allclose(estimators.smr(observed, expected), [0, np.nan, np.nan])
        assert_allclose(estimators.smr_standard_error(expected), [1 / 2, np.nan, np.nan])
        assert np.isnan(estimators.log_smr(observed, expected)).all()
        assert np.isnan(estimators.smr_z(observed, expected)).all()

    def test_classes_and_weights(self):
        assert estimators.risk_classes(np.log(RISK).tolist(), 2).tolist() == X
        counts = estimators.class_counts(CENTER, X)
        assert counts.tolist() == [[4, 2], [2, 2]]
        assert_allclose(estimators.cell_weights(counts), [[0.9, 1.2], [1.2, 0.8]])
        assert_allclose(estimators.class_weights(CENTER, X), WEIGHT)

    @pytest.mark.parametrize(
        ("score", "classes", "expected"),
        [
            ([4, 1, 3, 2], 2, [1, 0, 1, 0]),
            ([1, 2, 3], 2, [0, 0, 1]),
            ([0.3, 0.3, 0.1 + 0.2, 1], 2, [0, 0, 0, 1]),  # equal but for the last digit
            ([0, 0, 0, 0, 0, 0, 0, 9], 5, [0, 0, 0, 0, 0, 0, 0, 1]),
            ([3, 1, 2], 1, [0, 0, 0]),
            ([3, 1, 2], 1000, [2, 0, 1]),
        ],
    )
    def test_a_score_at_a_cut_goes_down_and_empty_classes_go(self, score, classes, expected):
        assert estimators.risk_classes(score, classes).tolist() == expected

    def test_a_center_that_lacks_a_class_gets_the_mix_of_the_others(self):
        """The first two classes hold 2 and 3 of everyone, so two patients weigh 4/5 and 6/5."""
        weight = estimators.class_weights([0, 0, 1, 1, 1, 1], [0, 1, 0, 1, 1, 2])
        assert_allclose(weight, [4 / 5, 6 / 5, 4 / 3, 1, 1, 2 / 3])

    def test_the_weighted_hazard(self):
        sets = RiskSets(np.array(TIME, float), np.array(EVENT, bool), np.array(CENTER))
        assert_allclose(estimators.hazard_steps(sets, np.array(WEIGHT)), [0.2, 0.3, 5 / 8])
        assert_allclose(estimators.weighted_hazard(TIME, EVENT, CENTER, WEIGHT), [1 / 2, 5 / 8])

    @pytest.mark.parametrize("name", VARIANCES)
    def test_its_variance(self, name):
        variance = getattr(estimators, f"{name}_variance")
        assert_allclose(variance(TIME, EVENT, CENTER, WEIGHT), VARIANCES[name])

    def test_excess_survival(self):
        a, b = survival = np.exp([-1 / 2, -5 / 8]).tolist()
        assert_allclose(estimators.weighted_survival([1 / 2, 5 / 8]), survival)
        assert_allclose(estimators.excess_survival(survival), [(a - b) / 2, (b - a) / 2])
        by_size = estimators.excess_survival(survival, [0.6, 0.4])
        assert_allclose(by_size, [0.4 * (a - b), 0.6 * (b - a)])

    def test_the_variance_of_excess_survival(self):
        assert_allclose(estimators.survival_variance([0.5, 0.9], [0.2, 0.1]), [0.05, 0.081])
        assert_allclose(estimators.excess_variance([1, 3]), [1, 1])
        assert_allclose(estimators.excess_variance([1, 3], [0.6, 0.4]), [0.4**2 * 4, 0.6**2 * 4])


@pytest.fixture(scope="module")
def listed():
    """The lung data as lists, scored with R's coefficients: no Cohort and no fit is involved."""
    terms = ["age", "sex", "ph_ecog"]
    frame = lung_frame().dropna(subset=["inst", *terms])
    frame = frame[frame["inst"].isin(LUNG["center"])]
    return SimpleNamespace(
        time=frame["time"].clip(upper=365).tolist(),
        event=((frame["status"] == 1) & (frame["time"] <= 365)).tolist(),
        center=[LUNG["center"].index(name) for name in frame["inst"]],
        stratified=(frame[terms] @ LUNG_COEFFICIENTS["stratified_efron"]).tolist(),
        pooled=(frame[terms] @ LUNG_COEFFICIENTS["pooled_efron"]).tolist(),
    )


class TestAgainstR:
    @pytest.mark.parametrize("model", ["stratified", "pooled"])
    def test_expected_events(self, listed, model):
        risk = np.exp(getattr(listed, model)).tolist()
        each = estimators.expected_events(listed.time, listed.event, risk)
        assert_allclose(np.bincount(listed.center, each), LUNG[f"expected_{model}"], rtol=1e-6)

    def test_the_smr_and_its_test(self):
        observed, pooled, z = LUNG["observed"], LUNG["expected_pooled"], LUNG["smr_z_thesis"]
        ratio = estimators.smr(observed, LUNG["expected_stratified"])
        assert_allclose(ratio, LUNG["smr_stratified"], rtol=1e-6)
        assert_allclose(estimators.smr_z(observed, pooled), z, rtol=1e-6)
        assert_allclose(np.divide(*estimators.log_smr(observed, pooled)), z, rtol=1e-6)

    @pytest.mark.parametrize("name", VARIANCES)
    def test_excess_survival(self, listed, name):
        classes = estimators.risk_classes(listed.stratified).tolist()
        empty = (estimators.class_counts(listed.center, classes) == 0).sum(axis=1)
        assert empty.tolist() == LUNG["empty_classes"]
        weight = estimators.class_weights(listed.center, classes).tolist()
        patients = listed.time, listed.event, listed.center, weight
        survival = estimators.weighted_survival(estimators.weighted_hazard(*patients)).tolist()
        assert_allclose(survival, LUNG["survival"], rtol=1e-6)
        assert_allclose(estimators.excess_survival(survival), LUNG["tau"], rtol=1e-6)
        of_hazard = getattr(estimators, f"{name}_variance")(*patients).tolist()
        variance = estimators.excess_variance(estimators.survival_variance(survival, of_hazard))
        assert_allclose(np.sqrt(variance), LUNG[f"tau_se_{name}"], rtol=1e-6)


def drawn(seed, n=60):
    """Times, events, centers and weights, with many ties and some events at time 0."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(8, size=n), rng.random(n) < 0.6, np.arange(n) % 3, rng.lognormal(size=n)
    return [column.tolist() for column in columns]


@pytest.mark.parametrize("seed", range(3))
class TestProperties:
    @pytest.mark.parametrize("ties", ["efron", "breslow"])
    def test_expected_events_add_up_to_the_observed_on_any_scale_of_risk(self, seed, ties):
        time, event, _, risk = drawn(seed)
        each = estimators.expected_events(time, event, risk, ties)
        assert each.sum() == pytest.approx(sum(event))
        assert_allclose(estimators.expected_events(time, event, [7 * r for r in risk], ties), each)

    def test_four_times_the_counts_keep_the_smr_and_halve_its_errors(self, seed):
        counts = np.random.default_rng(seed).integers(1, 50, (2, 9))
        once, more = counts.tolist(), (4 * counts).tolist()
        assert_allclose(estimators.smr(*more), estimators.smr(*once))
        errors = [estimators.smr_standard_error(each[1]) for each in (once, more)]
        assert_allclose(errors[1], errors[0] / 2)
        assert_allclose(estimators.log_smr(*more)[1], estimators.log_smr(*once)[1] / 2)
        assert_allclose(estimators.smr_z(*more), 2 * estimators.smr_z(*once))

    def test_distinct_scores_fill_the_classes_evenly_and_in_order(self, seed):
        score = np.random.default_rng(seed).permutation(60)
        assert estimators.risk_classes(score.tolist()).tolist() == (score // 12).tolist()

    def test_weights_give_every_center_everyones_mix(self, seed):
        center, classes = np.random.default_rng(seed).integers(3, size=(2, 200))
        weight = estimators.class_weights(center.tolist(), classes.tolist())
        for j, r in np.ndindex(3, 3):
            share = weight[(center == j) & (classes == r)].sum() / (center == j).sum()
            assert share == pytest.approx((classes == r).mean())

    def test_a_whole_weight_counts_as_that_many_patients(self, seed):
        patients, copies = drawn(seed)[:3], np.random.default_rng(seed).integers(1, 4, 60)
        time, event, center = np.repeat(patients, copies, axis=1)
        nelson_aalen = [
            sum(1 / (time[center == j] >= u).sum() for u in time[(center == j) & (event == 1)])
            for j in range(3)
        ]
        assert_allclose(estimators.weighted_hazard(*patients, copies.tolist()), nelson_aalen)

    @pytest.mark.parametrize("name", WEIGHTED)
    def test_the_weights_scale_and_the_patients_order_change_nothing(self, seed, name):
        function, (time, event, center, weight) = getattr(estimators, name), drawn(seed)
        turned = time[::-1], event[::-1], center[::-1], [7 * w for w in weight[::-1]]
        assert_allclose(function(*turned), function(time, event, center, weight))

    @pytest.mark.parametrize("name", WEIGHTED)
    def test_risk_sets_at_hand_change_nothing(self, seed, name):
        function, patients = getattr(estimators, name), drawn(seed)
        sets = RiskSets(np.array(patients[0], float), *map(np.array, patients[1:3]))
        assert_allclose(function(*patients, sets=sets), function(*patients))

    def test_the_estimating_equation_sums_squared_slopes_in_the_log_weights(self, seed):
        *patients, weight = drawn(seed)
        up, down = (
            np.array([estimators.weighted_hazard(*patients, weight * nudge) for nudge in nudges])
            for nudges in (np.exp(1e-5 * np.eye(60)), np.exp(-1e-5 * np.eye(60)))
        )
        variance = estimators.estimating_equation_variance(*patients, weight)
        assert_allclose(variance, (((up - down) / 2e-5) ** 2).sum(axis=0), rtol=1e-6)

    def test_the_excess_is_a_contrast_of_independent_centers(self, seed):
        rng = np.random.default_rng(seed)
        survival, variance, shares = rng.random(5), rng.random(5), rng.dirichlet(np.ones(5))
        contrast, shares = np.eye(5) - shares, shares.tolist()
        assert_allclose(estimators.excess_survival(survival.tolist(), shares), contrast @ survival)
        covariance = contrast @ np.diag(variance) @ contrast.T
        assert_allclose(estimators.excess_variance(variance.tolist(), shares), np.diag(covariance))


class TestErrors:
    @pytest.mark.parametrize("name", ["expected_events", *WEIGHTED])
    @pytest.mark.parametrize(
        ("time", "event"),
        [([1, -1], [1, 0]), ([1, np.nan], [1, 0]), ([1, 2], [1, 2]), ([1, 2], [1, np.nan])],
    )
    def test_times_and_events(self, name, time, event):
        others = [[1, 1]] if name == "expected_events" else [[0, 1], [1, 1]]
        with pytest.raises(al.InputError, match="`time` of zero or more, and an `event` of 0 or 1"):
            getattr(estimators, name)(time, event, *others)

    @pytest.mark.parametrize("codes", [["A", "B"], [0.0, 1.0], [-1, 0]])
    def test_centers_and_classes_are_codes(self, codes):
        for name in WEIGHTED:
            with pytest.raises(al.InputError, match="`center` must be whole numbers from 0"):
                getattr(estimators, name)([1, 2], [1, 0], codes, [1, 1])
        for function in (estimators.class_counts, estimators.class_weights):
            with pytest.raises(al.InputError, match="`center` must be whole numbers from 0"):
                function(codes, [0, 1])
            with pytest.raises(al.InputError, match="`risk_class` must be whole numbers from 0"):
                function([0, 1], codes)

    @pytest.mark.parametrize(
        ("classes", "message"),
        [
            (0, "classes must be a whole number of at least 1, not 0"),
            (2.5, "classes must be a whole number of at least 1, not 2.5"),
            (1001, "classes can be at most 1,000, not 1,001"),
        ],
    )
    def test_the_number_of_classes(self, classes, message):
        with pytest.raises(al.InputError, match=message):
            estimators.risk_classes([1, 2, 3], classes)

    def test_the_rule_for_ties(self):
        with pytest.raises(al.InputError, match=r"ties must be one of .*'breslow'.*, not 'exact'"):
            estimators.expected_events(TIME, EVENT, RISK, "exact")
