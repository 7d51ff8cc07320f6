import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from analysis_lib.metrics.flags import lower_mid_p, mid_p_test


def test_mid_p_of_whole_counts_is_the_poisson_one():
    count = np.arange(30.0)
    expected = stats.poisson.cdf(count - 1, 7.5) + stats.poisson.pmf(count, 7.5) / 2
    assert_allclose(lower_mid_p(count, 7.5), expected)


def test_no_events_give_a_closed_form():
    test = mid_p_test(np.zeros(1), np.array([4.0]))
    assert_allclose(test.p_value, np.exp(-4))
    assert_allclose(np.ravel(test.interval(np.array([0.05]))), [0, -np.log(0.05)])


@given(st.floats(0.05, 5000), st.floats(1e-6, 0.5))
def test_the_limits_are_where_the_p_value_is_alpha(count, alpha):
    count = np.array([count])
    for limit in mid_p_test(count, count).interval(np.array([alpha])):
        assert_allclose(mid_p_test(count, limit).p_value, alpha, rtol=1e-7)
