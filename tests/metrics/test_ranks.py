from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import analysis_lib as al
from tests.cohorts import random_frame


@pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
def test_a_resample_has_the_ranks_of_the_same_subset():
    frame = random_frame(1, n=400, centers=20)
    frame.loc[0, "group"] = "rare"  # which some resamples lack
    cohort = al.Cohort.from_frame(frame, "center", "time", "event", ["x", "group"], 10, 1)
    members = [np.flatnonzero(cohort.center == j) for j in range(20)]
    runner = al.Runner(workers=1)
    for seed in range(5):
        # With one resample, both limits are its ranks.
        found = al.rank_intervals(cohort, 1, seed, runner=runner, rule="published")
        places = runner.run(partial(draw, cohort.per_center()[cohort.center]), 1, seed).values[0]
        rows = [members[j][int(place)] for j, place in zip(cohort.center, places, strict=True)]
        ranks = al.rank_intervals(cohort.subset(rows))
        assert_array_equal(found[["smr_lower", "srr_lower"]], ranks[["smr_rank", "srr_rank"]])


def draw(sizes, rng):
    return rng.integers(sizes)
