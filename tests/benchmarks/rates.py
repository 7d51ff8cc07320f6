import numpy as np
import pandas as pd
import statsmodels.api as sm

import analysis_lib as al
from analysis_lib.synthetic import waitlist
from tests.benchmarks.timing import best_of, show

BY = ["blood_type", "age", "sex", "sensitized"]


def rates():
    """The peer only fits its three models per iteration. It does not go on to standardize."""
    frame = waitlist.simulations(waitlist.POLICIES | {"Fifth": {}}, iterations=10, size=100_000)
    frame["age"] = np.array(list("abcd"))[np.searchsorted(waitlist.AGE_CUTS, frame["age"], "right")]

    def on_the_rows():
        for _, rows in frame.groupby(["scenario", "iteration"]):
            design = sm.add_constant(pd.get_dummies(rows[BY], drop_first=True).to_numpy(float))
            for outcome in waitlist.BASE:
                events, exposure = rows["outcome"] == outcome, rows["days"].clip(lower=0.5)
                sm.GLM(events, design, sm.families.Poisson(), exposure=exposure).fit()

    seconds = {
        "statsmodels on the rows": best_of(on_the_rows, 1),
        "`scenario_rates` and its summary": best_of(
            lambda: al.scenario_rates(frame, "days", "outcome", "waiting", BY).summary(), 3
        ),
    }
    peer = seconds["statsmodels on the rows"]
    rows = [
        {"Job": job, "Seconds": f"{s:.1f}", "Ratio": f"{s / peer:.3f}"}
        for job, s in seconds.items()
    ]
    show("Rates: 5 scenarios, 10 iterations, 100,000 candidates", rows)
