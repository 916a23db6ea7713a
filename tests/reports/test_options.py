"""`--vary` in `bench` and `replay`."""

import re

import pandas as pd
import pytest
from markupsafe import Markup
from scipy.stats import ttest_rel

from evtx_bench import compare
from evtx_bench.scoring import matches
from evtx_bench.scoring.options import options_of, parse_vary
from evtx_gym import InputError, load_scenario

COARSE = "base: heat\nname: coarse\nstep_hours: 2"


def test_each_option_of_a_bench_equals_a_separate_run(cli, write, tmp_path):
    path = write(COARSE)
    vary = ("--vary", "aging.life_price=1,10", "--vary", "transformer.rated_kw=100,50")
    printed = cli("bench", "--scenario", path, "--agent=optimum", "--seeds=0:3", *vary, "--out=o")
    results = pd.read_csv(tmp_path / "o/results.csv").query("agent == 'optimum'")
    by_option = results.groupby(["aging.life_price", "transformer.rated_kw"])
    # The limit of 180 kW keeps its ratio to the rating.
    alone = load_scenario(
        path, aging={"life_price": 10}, transformer={"rated_kw": 50, "max_kw": 90}
    )
    expected = compare(["optimum"], alone, range(3), baselines=[]).query("agent == 'optimum'")
    for column in ("cost", "regret", "life_lost_hours", "peak_kw"):
        assert list(by_option.get_group((10, 50))[column]) == pytest.approx(list(expected[column]))
    for name in ("summary", "nodes"):
        assert set(pd.read_csv(tmp_path / f"o/{name}.csv")["aging.life_price"]) == {1, 10}
    assert "of 4 options" in " ".join(printed.split())

    first, last = (by_option.get_group(key)["unmet_kwh"] for key in ((1, 100), (10, 50)))
    low, high = ttest_rel(last, first).confidence_interval()
    page = Markup((tmp_path / "o/report.html").read_text()).striptags()
    assert f"{(low + high) / 2:.1f} ±{(high - low) / 2:.1f}" in page


def test_a_sweep_resumes_and_keeps_values_as_text(cli, write, tmp_path, monkeypatch):
    command = ("bench", "--scenario", write(COARSE), "--agent=urgency", "--seeds=0", "--out=o")
    vary, play, played = ("--vary", "ambient=5,[0, 20]"), matches._play, []

    def interrupted_once(*arguments):
        played.append(arguments)
        if len(played) == 2:
            raise KeyboardInterrupt
        return play(*arguments)

    monkeypatch.setattr(matches, "_play", interrupted_once)
    cli(*command, *vary, exits=130)
    cli(*command, "--vary", "ambient=5,6", "--resume", exits=2)
    cli(*command, *vary, "--resume")
    assert list(pd.read_csv(tmp_path / "o/results.csv")["ambient"]) == ["5", "[0, 20]"]


# Each evening two cars take 14 kWh each at 7 kW, and stay for eight hours.
EVENINGS = """
step_hours: 2
transformer: {rated_kw: 10, max_kw: 10}
base_load: {scale: 0}
ambient: 0
price: 0.5
evs: {count: 2, arrival: "18:00", stay_hours: 8, energy_kwh: 14, max_kw: 7, stay_error: 0}
"""


def test_a_replay_names_the_growth_that_each_option_carries(cli, write, tmp_path):
    path, agents = write(EVENINGS), ("--agent=uncontrolled", "--agent=llf")
    command = ("replay", "--scenario", path, *agents, "--days=2025-01-06:2025-01-07")
    vary = ("--vary=transformer.rated_kw=10,15", "--vary=evs.count=2,8")
    printed = " ".join(cli(*command, *vary, "--out=o").split())
    # Two cars at once draw 14 kW. Eight need 112 kWh, and 10 kW bring 100 at most.
    for carried in ("none of these with uncontrolled", "2 with llf"):
        assert f"{carried} at transformer.rated_kw 10" in printed
    assert "2 with uncontrolled at transformer.rated_kw 15" in printed
    assert "3 of 8 options break a limit" in printed

    write(EVENINGS.replace("10, max_kw: 10", "15, max_kw: 15").replace("count: 2", "count: 8"))
    cli(*command, "--out=alone")
    for name in ("steps", "sessions", "days", "nodes"):
        alone, varied = (pd.read_csv(tmp_path / run / f"{name}.csv") for run in ("alone", "o"))
        option = varied.query("`transformer.rated_kw` == 15 and `evs.count` == 8")
        pd.testing.assert_frame_equal(option[alone.columns].reset_index(drop=True), alone)


def test_a_replays_saving_is_against_the_first_option(cli, write):
    command = ("replay", "--scenario", write(EVENINGS), "--agent=llf", "--vary=price=0.5,0.25")
    printed = " ".join(cli(*command, "--days=2025-01-06:2025-01-07").split())
    assert f"{28 * 0.25 * 365.25:,.0f} ±" in printed
    assert "the lowest bill of those is with price 0.25, llf" in printed


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["aging.lifeprice=1,2"], "life_price"),
        (["evs.count"], "a list of values"),
        (["evs.count=1,[2"], "FIELD=VALUE,VALUE"),
        (["evs.count=1,1.0"], "given twice"),
        (["evs.count=1", "evs.count=2"], "names evs.count twice"),
        (["transformer.rated_kw=100,-1"], "rated_kw"),
        ([f"{field}=1,2,3,4,5" for field in "abc"], "125 combinations"),
    ],
)
def test_a_wrong_option_is_refused_with_its_cause(texts, message):
    with pytest.raises(InputError, match=re.escape(message)):
        options_of(load_scenario("heat"), parse_vary(texts))
