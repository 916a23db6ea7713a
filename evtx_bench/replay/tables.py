"""From each stretch's trace to the tables of a whole replay."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from baselines.live.estimate import billing_days
from evtx_bench.replay.playing import Carry, Plan, Run, Stretch, play
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.measures import Columns, joined, measure
from evtx_gym.scenarios.periods import Series
from evtx_gym.support.arrays import Array

NORMAL_LIFE_HOURS = 180_000
YEAR_DAYS = 365.25
_WEEK_DAYS = 7


def play_and_measure(run: Run, stretch: Stretch, before: Columns) -> dict[str, Columns]:
    """`play` a stretch, and measure its days that count and the sessions that ended in it.

    The tables hold only arrays, so they can be kept without pickle.
    """
    plan, site = run.plan, run.plan.site
    trace, carry, facts = play(run, stretch, before)
    first_step = (stretch.first_day - carry.first_day) * site.steps_per_day
    steps = range(first_step, trace.episode.steps)

    # Sessions count by their arrival, which may lie in an earlier stretch.
    sessions = measure(trace, day_steps=site.steps_per_day).sessions
    departure = carry.evs["departure"][sessions["ev"]]  # The trace's is cut at its end.
    has_ended = (departure >= steps.start) & ((departure < steps.stop) | stretch.is_last)
    counts = has_ended & np.isin(carry.first_day + sessions["day"], plan.days)
    sessions = sessions | {
        "arrival": plan.times(carry.first_day, sessions["arrival"]),
        "departure": plan.times(carry.first_day, departure + 1),
        "stated_departure": plan.times(carry.first_day, sessions["stated_departure"] + 1),
    }
    tables = {"sessions": _rows(sessions, counts), "carry": carry._asdict()}
    series = site.series(stretch.first_day, stretch.days)
    facts = facts | _at_the_edges(plan, carry, steps, series, trace.load_kw[first_step:])
    tables["agent"] = {"facts": np.array(json.dumps(facts))}

    days = stretch.first_day + np.arange(stretch.days)
    if not (counts := np.isin(days, plan.days)).any():
        return tables
    found = measure(trace, steps, site.steps_per_day)
    base = found.without_charging
    by_node = dict(found.nodes)
    by_node["base_life_lost_hours"] = base.nodes["life_lost_hours"]
    by_node["hours_overloaded_by_base"] = base.nodes["hours_overloaded"]
    by_day = found.days | found.energy | found.voltages
    # An episode never pays more for export than it asks for import, but a tariff may.
    for name, played in (("energy_bill", trace), ("base_energy_bill", base.trace)):
        load_kw = played.load_kw[first_step:]
        bill = load_kw * _price_paid(series, load_kw) * site.step_hours
        by_day[name] = bill.reshape(stretch.days, -1).sum(axis=1)
    by_day["mean_price_per_kwh"] = series.price_per_kwh.reshape(stretch.days, -1).mean(axis=1)
    by_day["base_peak_kw"] = base.days["peak_import_kw"]
    by_step = {"time": plan.times(carry.first_day, np.array(steps))} | found.steps
    return tables | {
        "steps": _rows(by_step, counts.repeat(site.steps_per_day)),
        "nodes": _rows(by_node, counts),
        "days": _rows(by_day, counts),
    }


def _price_paid(series: Series, load_kw: Array) -> Array:
    """The price of the last kWh in each step: that of import or of export."""
    return np.where(load_kw > 0, series.price_per_kwh, series.paid_export_price_per_kwh)


def _at_the_edges(plan: Plan, carry: Carry, steps: range, series: Series, load_kw: Array) -> Any:
    """A stretch's part in settling what cars and storage hold as the counted days begin and end.

    A session counts whole or not at all. So what a counted one charges on other days is added, and
    what another charges on counted days is taken off, each at the price of its step.
    """
    steps_per_day, step_hours = plan.site.steps_per_day, plan.site.step_hours
    step_counts = np.isin(carry.first_day + np.array(steps) // steps_per_day, plan.days)
    session_counts = np.isin(carry.first_day + carry.evs["arrival"] // steps_per_day, plan.days)
    is_storage, power_kw = carry.equipment["stationary"] > 0, carry.power_kw[:, steps.start :]
    sign = session_counts[:, None].astype(int) - step_counts
    moved_kwh = (sign * power_kw)[~is_storage] * step_hours
    storage_kw = power_kw[is_storage] * step_counts
    round_trip = carry.equipment["efficiency"][is_storage, None] ** 2
    return {
        "edge_kwh": (sign * power_kw.clip(0))[~is_storage].sum() * step_hours,
        "edge_bill": moved_kwh.sum(axis=0) @ _price_paid(series, load_kw),
        "stored_kwh": np.minimum(storage_kw, storage_kw / round_trip).sum() * step_hours,
    }


def _rows(table: Columns, mask: Array) -> Columns:
    return {name: values[mask] for name, values in table.items()}


class Result:
    """One agent's whole replay. Only its steps are too many to hold, so they are read as needed.

    Args:
        run: What was played.
        folder: The folder that keeps its stretches.

    Attributes:
        sessions: A row for each stay that began on a day that counts.
        days: A row for each such day. Its heat is that of the transformer that fared worst on it.
        nodes: A row for each node.
        facts: A row for each stretch, with what `play` found out about the agent.
        worst_by: The column of `days` by which one day is worse than another.
    """

    def __init__(self, run: Run, folder: RunFolder) -> None:
        self.plan, self.agent, self._folder, self._files = run.plan, run.name, folder, run.files
        self._node_names = np.array([node.name for node in run.plan.site.scenario.nodes], object)
        self._dates = run.plan.days.astype("datetime64[D]")
        self.facts = pd.DataFrame(json.loads(str(table["facts"])) for table in self._read("agent"))
        sessions = pd.DataFrame({"agent": run.name} | joined(self._read("sessions")))
        sessions["node"] = self._node_names[sessions["node"]]
        self.sessions = sessions.sort_values("arrival", kind="stable", ignore_index=True)
        by_day_and_node = joined(self._read("nodes"))
        self.days = self._day_table(by_day_and_node)
        self.nodes = self._node_table(by_day_and_node)
        self.worst_by = "peak_kw" if self.days["life_lost_hours"].hasnans else "life_lost_hours"

    def steps(self) -> Iterator[pd.DataFrame]:
        """A row for each step and node, one stretch at a time."""
        for table in self._read("steps"):
            times = table.pop("time")
            labels = {"time": times.repeat(len(self._node_names)), "agent": self.agent}
            labels["node"] = np.tile(self._node_names, len(times))
            yield pd.DataFrame(labels | {name: values.ravel() for name, values in table.items()})

    def worst_week_days(self) -> pd.DataFrame:
        """The rows of `days` for the seven dates in a row that were worst together."""
        total_before = np.append(0, self.days[self.worst_by].cumsum())
        ends = np.searchsorted(self.plan.days, self.plan.days + _WEEK_DAYS)
        first = int((total_before[ends] - total_before[:-1]).argmax())
        return self.days.iloc[first : ends[first]]

    def summary(self) -> dict[str, Any]:
        """The agent's row in the report's tables. Energy and money are for a year at this rate."""
        days, nodes, sessions = self.days, self.nodes, self.sessions
        yearly = days.sum(numeric_only=True) * YEAR_DAYS / len(days)
        bill = yearly["energy_bill"] + yearly["peak_bill"] + yearly["edge_bill"]
        added_bill = bill - yearly["base_energy_bill"] - yearly["base_peak_bill"]
        wanted_kwh, unmet_kwh = sessions["energy_kwh"].sum(), sessions["unmet_kwh"].sum()
        return {
            "agent": self.agent,
            **self.facts.agg({"lifts_limits": "all", "failures": "sum"}),
            **yearly.filter(regex="(base|given|solar|exported)_kwh|peak_bill|wear_cost"),
            "charged_kwh": yearly["charged_kwh"] + yearly["edge_kwh"],
            "yearly_bill": bill,
            "added_bill": added_bill,
            **days[["peak_kw", "peak_import_kw", "peak_export_kw", "peak_hot_spot_c"]].max(),
            **nodes[["hours_at_limit", "hours_overloaded", "hours_too_hot"]].max(),
            **nodes[["life_years", "base_life_years"]].min(),
            # These are there only on a site with phases.
            **days.filter(["highest_voltage_pu", "most_unbalance", "linear_error_pu"]).max(),
            **days.filter(["lowest_voltage_pu"]).min(),
            **days.filter(["hours_outside_band", "hours_unsolved", "loss_kwh"]).sum(),
            "worst_day": days["date"][days[self.worst_by].idxmax()],
            "worst_week": self.worst_week_days()["date"].iloc[0],
            "delivered_share": 1 - unmet_kwh / (wanted_kwh or np.nan),
            "sessions_short": sessions["is_short"].sum(),
            "sessions_under_half": sessions["is_under_half"].sum(),
            "sessions_drained": sessions["is_drained"].sum(),
            **sessions[["unmet_kwh", "unavoidable_unmet_kwh"]].sum(),
            "mean_starts": sessions["starts"].mean(),
            "most_starts": sessions["starts"].max(),
        }

    def _read(self, table: str) -> Iterator[Columns]:
        """This table of each stretch that has it."""
        return filter(None, (self._folder.kept(name, table) for name in self._files))

    def _day_table(self, by_day_and_node: Columns) -> pd.DataFrame:
        days = pd.DataFrame({"date": self._dates, "agent": self.agent} | joined(self._read("days")))
        days["life_lost_hours"] = np.fmax.reduce(by_day_and_node["life_lost_hours"], axis=1)
        days["given_kwh"] += days["storage_given_kwh"]
        days["peak_bill"] = self._peak_bill(days["peak_import_kw"])
        days["base_peak_bill"] = self._peak_bill(days["base_peak_kw"])
        # The edges are settled on the last day. What storage has gained is worth the mean price.
        edges, is_last = self.facts.sum(numeric_only=True), days.index == len(days) - 1
        stored_worth = edges["stored_kwh"] * max(days["mean_price_per_kwh"].mean(), 0.0)
        days["edge_kwh"] = np.where(is_last, edges["edge_kwh"], 0.0)
        days["edge_bill"] = np.where(is_last, edges["edge_bill"] - stored_worth, 0.0)
        # A stretch does not know how its last sessions end, so they are summed here.
        day = np.searchsorted(self._dates, self.sessions["arrival"].to_numpy("datetime64[D]"))
        days["sessions_short"] = np.bincount(day[self.sessions["is_short"]], minlength=len(days))
        for name in ("unmet_kwh", "unavoidable_unmet_kwh"):
            days[name] = np.bincount(day, self.sessions[name], len(days))
        return days

    def _peak_bill(self, peak_kw: pd.Series) -> Any:
        """Each day pays for what it adds to the peak of its billing period."""
        if (meter := self.plan.site.scenario.meter) is None:
            return 0.0
        period = self.plan.days // billing_days(self.plan.site)
        so_far_kw = peak_kw.clip(lower=meter.peak_from_kw).groupby(period).cummax()
        return meter.peak_price_per_kw * so_far_kw.groupby(period).diff().fillna(so_far_kw)

    def _node_table(self, by_day_and_node: Columns) -> pd.DataFrame:
        nodes = pd.DataFrame({"agent": self.agent, "node": self._node_names})
        for name, by_day in by_day_and_node.items():
            nodes[name] = by_day.sum(axis=0) if "hours" in name else by_day.max(axis=0)
        years = len(self._dates) / YEAR_DAYS
        nodes["life_years"] = NORMAL_LIFE_HOURS * years / nodes["life_lost_hours"]
        nodes["base_life_years"] = NORMAL_LIFE_HOURS * years / nodes["base_life_lost_hours"]
        for name in ("peak_kw", "peak_import_kw", "peak_hot_spot_c"):
            dates = pd.Series(self._dates[by_day_and_node[name].argmax(axis=0)])
            nodes[f"{name}_date"] = dates.where(nodes[name].notna())
        return nodes
