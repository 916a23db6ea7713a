import numpy as np
import pandas as pd
import pytest

from evtx_bench.studies.paper import claims
from evtx_bench.studies.paper.claims import ALPHAS


def study_where(change):
    """Made-up results in which every claim holds, until `change` edits them."""
    aging = {
        "optimum": 0,
        "urgency": 1,
        "oracle-aging-blind": 2,
        "proportional": 2,
        "uncontrolled": 3,
    }
    rows = [
        {
            "scenario": f"S{number}",
            "agent": agent,
            "penalty_scale": 1.0,
            "alpha": alpha,
            "seed": seed,
            "cost": 100.0 + offset,
            "aging_hours": 10.0 * number + offset - alpha,
            "aging_hours_at_alpha_2": 10.0 * number - alpha,
            "unmet_kwh": 10.0 * number * alpha - offset,
            "critical_unmet_share": 0.1 if number == 4 else np.nan,
            "other_unmet_share": 0.3,
        }
        for number in (1, 2, 3, 4)
        for agent, offset in aging.items()
        for alpha in ALPHAS
        for seed in range(4)
    ]
    results = pd.DataFrame(rows)
    change(results)
    return claims.verdicts(results).set_index(["claim", "scenario"])["verdict"]


def test_claims_hold_where_the_results_bear_them_out():
    counts = study_where(lambda _: None).value_counts()
    assert counts.to_dict() == {"holds": 24, "not applicable": 4}


@pytest.mark.parametrize(
    ("agent", "column", "shift", "claim", "verdict"),
    [
        ("optimum", "aging_hours", 5, 1, "does not hold"),
        ("optimum", "aging_hours", np.tile([9, -9, 9, -9], 4), 1, "inconclusive"),
        ("optimum", "unmet_kwh", -50, 2, "partly"),
        ("urgency", "unmet_kwh", 1, 3, "partly"),
        ("optimum", "aging_hours_at_alpha_2", np.repeat([0, 0, 5, 0], 4), 4, "partly"),
        ("urgency", "cost", 6, 5, "partly"),
        ("urgency", "cost", 12, 5, "does not hold"),
        ("urgency", "cost", np.tile([2, 12, 2, 12], 4), 5, "inconclusive"),
        ("urgency", "critical_unmet_share", 0.3, 6, "does not hold"),
        ("proportional", "aging_hours", -1, 7, "partly"),
    ],
)
def test_each_claim_can_fail(agent, column, shift, claim, verdict):
    def change(results):
        results.loc[(results["agent"] == agent) & (results["scenario"] == "S4"), column] += shift

    assert study_where(change)[claim, "S4"] == verdict
