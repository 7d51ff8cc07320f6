import numpy as np
import pytest
from numpy.testing import assert_array_equal

import analysis_lib as al
from analysis_lib.metrics.ranks import _ranks, _resampled_ranks
from tests.cohorts import random_frame


@pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
def test_a_resample_has_the_ranks_of_the_same_subset():
    frame = random_frame(1, n=400, centers=20)
    frame.loc[0, "group"] = "rare"  # which some resamples lack
    cohort = al.Cohort.from_frame(frame, "center", "time", "event", ["x", "group"], 10, 1)
    members = [np.flatnonzero(cohort.center == j) for j in range(20)]
    for seed in range(5):
        places = np.random.default_rng(seed).integers(cohort.per_center()[cohort.center])
        rows = [members[j][place] for j, place in zip(cohort.center, places, strict=True)]
        ranks = _resampled_ranks(cohort, np.random.default_rng(seed))
        assert_array_equal(ranks, _ranks(cohort.subset(rows)))
