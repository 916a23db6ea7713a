"""`mpc` and a packaged model on real sites that the model never trained on.

python benchmarks/real_sites.py FOLDER [ppo-grid|ppo-site ...]

FOLDER, or a folder in it, holds norway-apartments.csv and acn-jpl.csv.gz, whose publishers
docs/recorded.md names. `ppo-site` needs the second, and kerber-dorf.json: pandapower's
`create_kerber_dorfnetz()`, saved by `to_json`. Recorded sites play all their held-out days.
"""

import sys
from pathlib import Path
from typing import Any

from timing import print_header, print_row

from evtx_bench import compare, summarize
from evtx_bench.report.metrics import interval, number
from evtx_gym import load_scenario

Sites = dict[str, dict[str, Any]]
DRAWN_DAYS = 30
TARIFF = {"00:30": 0.10, "05:30": 0.25, "16:00": 0.40, "21:00": 0.25}  # As in `tariff`.


def find(folder: Path, name: str) -> Path:
    return next(folder.rglob(name), None) or sys.exit(f"{folder} holds no {name}.")


def transformer_site(evs: dict[str, Any], start_time: str, rated_kw: float) -> dict[str, Any]:
    return {
        "start_time": start_time,
        "transformer": {"rated_kw": rated_kw, "max_kw": 1.5 * rated_kw},
        "aging": "thermal",
        "ambient": 25,
        "base_load": {"scale": 0.2},
        "evs": evs,
    }


def garage(folder: Path, rated_kw: float, **evs: Any) -> dict[str, Any]:
    sessions = {"file": find(folder, "acn-jpl.csv.gz"), "stated": "recorded"}
    return transformer_site(sessions | evs, "03:00", rated_kw)


def plain_sites(folder: Path) -> Sites:
    homes = {
        "file": find(folder, "norway-apartments.csv"),
        "read": {"where": {"location": "TRO_R"}},
    }
    return {
        **{f"TRO_R, {kw} kW": transformer_site(homes, "12:00", kw) for kw in (25, 40)},
        **{f"JPL, {kw} kW": garage(folder, kw) for kw in (60, 80)},
    }


def equipped_sites(folder: Path) -> Sites:
    equipment = {
        "price": TARIFF,
        "solar": {"peak_kw": 80},
        "storage": {"capacity_kwh": 100, "max_kw": 50},
        "meter": {"export_price": 0.05, "peak_price_per_kw": 0.5},
    }
    battery = {"capacity_kwh": [50, 80], "discharge_kw": 7}
    return {
        "Kerber's village": {
            "network": {"file": find(folder, "kerber-dorf.json"), "home_kw": 1},
            "evs": {"count": 57, "max_kw": 7.4, "stay_error": 0.5},
            "phases": {"min_pu": 0.95},
            "price": TARIFF,
        },
        "JPL, 60 kW, equipped": garage(folder, 60, battery=battery) | equipment,
    }


SITES = {"ppo-grid": plain_sites, "ppo-site": equipped_sites}


def print_table(model: str, sites: Sites) -> None:
    agents = ("mpc", model)
    print_header("Site", "Days", "Urgency's cost", *(f"`{a}`" for a in agents), "Share of the gain")
    for name, fields in sites.items():
        scenario = load_scenario({"name": name, **fields})
        days = len({scenario.day(seed) for seed in range(1000)} - {None}) or DRAWN_DAYS
        board = summarize(compare(agents, [scenario], range(days), baselines=[])).set_index("agent")
        gaps = [interval(*board.loc[a, ["gap_closed", "gap_closed_margin"]]) for a in agents]
        share = board.loc[model, "vs_urgency"] / board.loc["mpc", "vs_urgency"]
        print_row(name, days, number(board.loc["urgency", "cost"], 1), *gaps, number(share))


def main(folder: str, *models: str) -> None:
    for model in models or SITES:
        print_table(model, SITES[model](Path(folder)))


if __name__ == "__main__":
    main(*sys.argv[1:])
