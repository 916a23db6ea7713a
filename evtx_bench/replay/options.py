"""`replay --vary`: which options keep their limits and serve their drivers, and what they save."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from evtx_bench.replay.tables import NORMAL_LIFE_HOURS, YEAR_DAYS, Result
from evtx_bench.report.figures import new_figure
from evtx_bench.report.metrics import METRICS, Metric
from evtx_bench.scoring.measures import FAILURE_C
from evtx_bench.scoring.statistics import estimate
from evtx_gym.rendering.style import shortened, styled

_GROWTH_FIELDS = ("ev_scale", "evs.count", "load_scale")  # The first that is varied is the growth.
_SERVED_SHARE = 0.99  # Of the energy that chargers could deliver, as `capacity` asks by default.
_NORMAL_LIFE_YEARS = NORMAL_LIFE_HOURS / (24 * YEAR_DAYS)
_COLORS = {"passes": "#bfe3c9", "drivers short": "#fbe3a6", "wears fast": "#f7c9a3"}
_COLORS["past a limit"] = "#f2a9a0"


def report_context(results: Sequence[Result]) -> dict[str, Any]:
    """The variables of `options.html.jinja`, from the results of every option and agent."""
    fields = list(results[0].plan.varied)
    growth = next((field for field in _GROWTH_FIELDS if field in fields), None)
    options = _judged(results, growth)
    across = growth or fields[-1]
    choices = [*(field for field in fields if field != across), "agent"]
    most_growth = {}
    if growth:
        for choice, rows in options.sort_values(growth, kind="stable").groupby(choices, sort=False):
            # An option carries a growth only if it also carries every smaller one.
            most_growth[choice] = rows[growth][rows["outcome"].eq("passes").cummin()].max()
    return {
        "options": options,
        "fields": [Metric(field, field, is_exact=True) for field in fields],
        "growth": growth,
        "choices": choices,
        "most_growth": most_growth,
        "grid": _grid_figure(options, choices, across),
    }


def _judged(results: Sequence[Result], growth: str | None) -> pd.DataFrame:
    """A row for each option and agent: its summary, its outcome, and its saving.

    More EVs cost more whatever is done, so a saving is against the first row with as much growth.
    """
    rows = []
    first_bills: dict[Any, pd.Series] = {}
    for result in results:
        row, days = result.summary() | result.plan.varied, result.days
        bill = days["energy_bill"] + days["peak_bill"] + days["edge_bill"]
        saved = first_bills.setdefault(row.get(growth or ""), bill) - bill
        if saved.any():
            row["saving"], row["saving_margin"] = estimate(YEAR_DAYS * saved, days["date"])
        deliverable_kwh = result.sessions["energy_kwh"].sum() - row["unavoidable_unmet_kwh"]
        withheld_kwh = row["unmet_kwh"] - row["unavoidable_unmet_kwh"]
        row["serves_drivers"] = bool(withheld_kwh <= (1 - _SERVED_SHARE) * deliverable_kwh)
        is_past = any(map(row.get, ("hours_overloaded", "hours_too_hot", "hours_outside_band")))
        row["can_fail"] = bool(row["peak_hot_spot_c"] > FAILURE_C + 0.5)
        row["within_limits"] = not (is_past or row["can_fail"])
        # The outcome is the gravest fault, so that is set last.
        row["outcome"] = "wears fast" if row["life_years"] < _NORMAL_LIFE_YEARS else "passes"
        if not (row["within_limits"] and row["serves_drivers"]):
            row["outcome"] = "drivers short" if row["within_limits"] else "past a limit"
        rows.append(row)
    return pd.DataFrame(rows)


@styled()
def _grid_figure(options: pd.DataFrame, choices: list[str], across: str) -> Figure:
    """Draw a coloured cell for each option, with its outcome and its years of life."""
    row, row_names = pd.factorize(options[choices].astype(str).agg(", ".join, axis=1))
    column, column_names = pd.factorize(options[across])
    cells = np.zeros((len(row_names), len(column_names)))
    cells[row, column] = options["outcome"].map(list(_COLORS).index)
    figure, (axes,) = new_figure(1.2 + 0.55 * len(row_names))
    colors = ListedColormap(list(_COLORS.values()))
    axes.pcolormesh(cells, cmap=colors, vmin=0, vmax=len(_COLORS) - 1, edgecolors="white")
    for x, y, option in zip(column, row, options.itertuples(), strict=True):
        life = "" if np.isnan(option.life_years) else METRICS["life_years"].text(option.life_years)
        text = f"{option.outcome}\n{life} years" if life else option.outcome
        size = min(8.5, 30 / len(column_names))
        axes.text(x + 0.5, y + 0.5, text, ha="center", va="center", size=size)
    axes.set_xticks(np.arange(len(column_names)) + 0.5, map(str, column_names))
    axes.set_yticks(np.arange(len(row_names)) + 0.5, map(shortened, row_names))
    axes.set(xlabel=across, ylabel=shortened(", ".join(choices), 40), ylim=(len(row_names), 0))
    return figure
