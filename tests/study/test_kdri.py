import numpy as np
import pytest

from analysis_lib.patients.kdri import kdri

EXAMPLE = {
    "age": 52,
    "height": 183,
    "weight": 81,
    "creatinine": 1.7,
    "hypertension": 1,
    "stroke": 1,
}
EXAMPLE |= {"circulatory_death": 1, "diabetes": 0, "black": 0, "hcv": 0}


def index(formula, **changes):
    return kdri({k: np.array([v], float) for k, v in (EXAMPLE | changes).items()}, formula)[0]


@pytest.mark.parametrize(("formula", "published"), [("rao", 1.775319), ("2024", 1.712356)])
def test_the_optns_example(formula, published):
    assert index(formula) == pytest.approx(published, abs=1e-6)


def test_unknown_answers_and_the_cap_on_creatinine():
    assert index("rao", hcv=np.nan) == index("rao")
    assert index("rao", diabetes=np.nan) == pytest.approx(index("rao") * np.exp(0.13 * 0.1048))
    assert index("2024", creatinine=15) == index("2024", creatinine=8)
    assert np.isnan(index("rao", creatinine=np.nan))
