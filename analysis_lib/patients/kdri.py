"""The Kidney Donor Risk Index, from the donor's factors alone."""

from collections.abc import Mapping

import numpy as np

from analysis_lib.arrays import FloatArray
from analysis_lib.errors import require_choice

FORMULAS = ("rao", "2024")
NUMBERS = ("age", "height", "weight", "creatinine")
ONLY_IN_RAO = ("black", "hcv")
# What an unknown answer counts as: the prevalence among the 2018 or 2023 reference donors.
UNKNOWN = {"hypertension": (0.3280, 0.3812), "diabetes": (0.1048, 0.1491), "hcv": (0.0, 0.0)}
_HIGHEST_CREATININE = 8  # mg/dL; the cap keeps an extreme value from being extrapolated


def kdri(donor: Mapping[str, FloatArray], formula: str = "rao") -> FloatArray:
    """The unscaled KDRI of Rao et al. (2009), or the OPTN's 2024 refit.

    `donor` has age (years), height (cm), weight (kg), creatinine (mg/dL) and, as 1, 0 or NaN,
    hypertension, diabetes, stroke, circulatory_death, black and hcv.
    Any missing factor outside `UNKNOWN` gives NaN.

    References
    ----------
    Rao PS, et al. (2009). A comprehensive risk quantification score for deceased donor kidneys:
    the kidney donor risk index. Transplantation 88, 231-236.
    """
    require_choice("The KDRI formula", formula, FORMULAS)
    which = FORMULAS.index(formula)

    def answer(name: str) -> FloatArray:
        if name in UNKNOWN:
            return np.where(np.isnan(donor[name]), UNKNOWN[name][which], donor[name])
        return donor[name]

    age = donor["age"]
    creatinine = np.minimum(donor["creatinine"], _HIGHEST_CREATININE)
    # Each term has its coefficient in the two formulas, in the order of `FORMULAS`.
    terms = [
        (age - 40, 0.0128, 0.0092),
        (np.minimum(age - 18, 0), -0.0194, 0.0113),
        (np.maximum(age - 50, 0), 0.0107, 0.0067),
        ((donor["height"] - 170) / 10, -0.0464, -0.0557),
        (np.minimum(donor["weight"] - 80, 0) / 5, -0.0199, -0.0333),
        (creatinine - 1, 0.2200, 0.2128),
        (np.maximum(creatinine - 1.5, 0), -0.2090, -0.2199),
        (answer("hypertension"), 0.1260, 0.1106),
        (answer("diabetes"), 0.1300, 0.2577),
        (answer("stroke"), 0.0881, 0.0743),
        (answer("circulatory_death"), 0.1330, 0.1966),
    ]
    if formula == "rao":
        terms += [(answer("black"), 0.1790, 0.0), (answer("hcv"), 0.2400, 0.0)]
    linear_predictor = sum(values * coefficients[which] for values, *coefficients in terms)
    return np.exp(linear_predictor)
