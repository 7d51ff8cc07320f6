import numpy as np
import pytest

from analysis_lib.arrays import first_count


@pytest.mark.parametrize("high", [1, 2, 7, 8, 100])
def test_every_count_in_the_range_is_found(high):
    wanted = np.arange(1.0, high + 1)
    found = first_count(lambda count: count >= wanted, np.zeros(high), np.full(high, high))
    assert found.tolist() == wanted.tolist()
