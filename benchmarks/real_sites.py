"""`mpc` and the packaged `ppo-grid` on the held-out days of real sites that it never trained on.

python benchmarks/real_sites.py FOLDER

FOLDER holds norway-apartments.csv and acn-jpl.csv.gz; docs/recorded.md names their publishers.
"""

import sys
from pathlib import Path
from typing import Any

from timing import print_header, print_row

from evtx_bench import compare, summarize
from evtx_bench.output.tables import interval, number
from evtx_gym import load_scenario

AGENTS = ("mpc", "ppo-grid")


def sites(folder: Path) -> dict[str, dict[str, Any]]:
    homes = {"file": folder / "norway-apartments.csv", "read": {"where": {"location": "TRO_R"}}}
    garage = {"file": folder / "acn-jpl.csv.gz", "stated": "recorded"}
    return {
        f"{name}, {rated_kw} kW": {
            "start_time": start_time,
            "transformer": {"rated_kw": rated_kw, "max_kw": 1.5 * rated_kw},
            "aging": "thermal",
            "ambient": 25,
            "base_load": {"scale": 0.2},
            "evs": evs,
        }
        for name, evs, start_time, ratings in (
            ("TRO_R", homes, "12:00", (25, 40)),
            ("JPL", garage, "03:00", (60, 80)),
        )
        for rated_kw in ratings
    }


def main(folder: str) -> None:
    print_header("Site", "Days", "Urgency's cost", *(f"`{a}`" for a in AGENTS), "Share of the gain")
    for name, fields in sites(Path(folder)).items():
        scenario = load_scenario({"name": name, **fields})
        days = len({scenario.day(seed) for seed in range(1000)})
        board = summarize(compare(AGENTS, [scenario], range(days), baselines=[])).set_index("agent")
        gaps = [interval(*board.loc[a, ["gap_closed", "gap_closed_margin"]]) for a in AGENTS]
        share = board.loc["ppo-grid", "vs_urgency"] / board.loc["mpc", "vs_urgency"]
        print_row(name, days, number(board.loc["urgency", "cost"], 1), *gaps, number(share))


if __name__ == "__main__":
    main(*sys.argv[1:])
