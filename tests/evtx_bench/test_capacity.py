import numpy as np
import pandas as pd
import pytest

from evtx_bench.studies.capacity.limits import parse_limits
from evtx_bench.studies.capacity.search import Sweep

# Every EV wants 14 kWh within the same four hours, over a flat 50 kW: 70 kW are free.
ALIKE = """
step_hours: 1
evs: {arrival: "18:00", stay_hours: 3, energy_kwh: 14, max_kw: 7}
base_load: {scale: 1, floor_kw: 50, peaks: [], noise: 0}
"""


@pytest.fixture
def capacity(cli, write, tmp_path):
    def capacity(*options, exits=0):
        command = ("capacity", "--scenario", write(ALIKE), "--seeds", "0:2", "--out", "out")
        return cli(*command, *options, exits=exits)

    return capacity


def test_a_site_worked_by_hand(capacity, tmp_path):
    printed = capacity("--agent", "uncontrolled", "--agent", "optimum")
    assert printed.startswith("The transformer of scenario can take 10 EVs a day with uncontrolled")
    assert "penalty is raised" in printed
    found = pd.read_csv(tmp_path / "out/capacity.csv")
    assert found["evs_per_day"].tolist() == [70 // 7, 70 * 4 // 14]
    assert found["binding"].tolist() == ["overload_kw", "delivered"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--max-hot-spot-c", "40"), "No count passes"),
        (("--min-delivered", "off", "--max-evs", "30"), "every count tried passes"),
        (("--agent", "uncharged"), "0 means that no count passes"),
    ],
)
def test_it_says_when_no_count_or_every_count_passes(capacity, options, message):
    assert message in capacity("--agent", "edf", *options)


def test_a_share_in_percent_is_refused(capacity):
    assert "a share from 0 to 1" in capacity("--min-delivered", "99", exits=2)


def test_the_interval_follows_the_spread_between_days():
    rates = np.random.default_rng(0).normal(0.01, 0.003, 40)
    sweep = Sweep("any", parse_limits("1", "off", "off", "off"), max_evs=500)
    others = dict.fromkeys(["hot_spot_c", "overload_kw", "delivered_kwh", "deliverable_kwh"], 0.0)
    while counts := sweep.next_counts():
        for count in counts:
            days = {"seed": range(40), "day": "", "aging_rate": count * rates, **others}
            sweep.add(count, pd.DataFrame(days))
    found, margin = sweep.capacity(), 1.96 * rates.std() / np.sqrt(40)
    assert found.evs == int(1 / rates.mean())
    expected = 1 / (rates.mean() + margin), 1 / (rates.mean() - margin)
    assert (found.low, found.high) == pytest.approx(expected, abs=2)
