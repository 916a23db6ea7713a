"""One agent's stretches on disk, and the tables that they add up to."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evtx_bench.replay.measures import Measured
from evtx_bench.replay.plan import Plan, Stretch
from evtx_bench.scoring.kept_chunks import UNFINISHED
from evtx_gym.support.arrays import Array
from evtx_gym.support.files import write_atomically

NORMAL_LIFE_HOURS, YEAR_DAYS = 180_000, 365.25
SHORT_SHARE = 0.01  # A driver who lacks less of their energy than this is not short.
_ROUNDING = 1e-5


class Result:
    """What one agent did. Only the steps are too many to hold, so they are read as needed."""

    def __init__(self, plan: Plan, agent: str, folder: Path, number: int) -> None:
        self.plan, self.agent, self._folder = plan, agent, folder
        self.names = [f"{UNFINISHED}{number}-{n}.npz" for n in range(len(plan.stretches))]
        self._node_names = np.array([node.name for node in plan.site.scenario.nodes], object)

    def keep(self, stretch: int, measured: Measured) -> None:
        """Write a stretch."""
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **measured)  # type: ignore[arg-type]
        write_atomically(self._folder / self.names[stretch], buffer.getvalue())

    def kept(self, stretch: int) -> Measured:
        """Read one."""
        with (self._folder / self.names[stretch]).open("rb") as file, np.load(file) as arrays:
            return dict(arrays)

    def count_kept(self) -> int:
        """How many stretches are whole, from the first on."""
        for stretch in range(len(self.names)):
            try:
                self.kept(stretch)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
                return stretch
        return len(self.names)

    def steps(self, first_day: float = -np.inf, end_day: float = np.inf) -> Iterator[pd.DataFrame]:
        """The rows of steps.csv, in pieces."""
        plan, per_day = self.plan, self.plan.site.steps_per_day
        for number, stretch in enumerate(plan.stretches):
            if stretch.first_day + stretch.days <= first_day or stretch.first_day >= end_day:
                continue
            steps = stretch.first_day * per_day + np.arange(stretch.days * per_day)
            wanted = (
                plan.counts(steps) & (steps >= first_day * per_day) & (steps < end_day * per_day)
            )
            measured, nodes = self.kept(number), self._node_names
            labels = {"time": plan.times(steps[wanted]).repeat(len(nodes)), "agent": self.agent}
            labels["node"] = np.tile(nodes, wanted.sum())
            names = ("base_kw", "charging_kw", "hot_spot_c")
            values = {name: measured[f"step {name}"][wanted].ravel() for name in names}
            yield pd.DataFrame(labels | values)

    @cached_property
    def _tables(self) -> dict[str, Any]:
        """All but the steps, for the days that count."""
        pieces: dict[str, dict[str, list[Array]]] = {"node": {}, "day": {}, "session": {}}
        facts = []
        for number, stretch in enumerate(self.plan.stretches):
            measured = self.kept(number)
            facts.append(json.loads(str(measured["facts"])))
            for key, values in measured.items():
                table, _, name = key.partition(" ")
                if table in pieces:
                    own = values if table == "session" else values[self._counted(stretch)]
                    pieces[table].setdefault(name, []).append(own)
        whole = {t: {k: np.concatenate(v) for k, v in own.items()} for t, own in pieces.items()}
        return whole | {"facts": facts}

    def _counted(self, stretch: Stretch) -> Array:
        return np.isin(stretch.first_day + np.arange(stretch.days), self.plan.days)

    @property
    def rolls(self) -> bool:
        """Whether the agent's horizon rolled."""
        return bool(self._tables["facts"][0]["rolls"])

    @property
    def failures(self) -> int:
        """The decisions that the backup rule made, those of the days around the replay included."""
        return sum(one["failures"] for one in self._tables["facts"])

    @property
    def warnings(self) -> list[str]:
        """What the controller and the agent warned of, once each."""
        return list(
            dict.fromkeys(text for one in self._tables["facts"] for text in one["warnings"])
        )

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """The rows of sessions.csv."""
        own, times = self._tables["session"], self.plan.times
        most_kwh = own["max_kw"] * (own["end"] - own["arrival"]) * self.plan.site.step_hours
        table = {
            "agent": self.agent,
            "node": self._node_names[own["node"]],
            "arrival": times(own["arrival"]),
            "departure": times(own["end"]),
            "stated_departure": times(own["stated_end"]),
            "energy_kwh": own["energy_kwh"],
            "stated_energy_kwh": own["stated_energy_kwh"],
            "delivered_kwh": own["taken_kwh"],
            "given_kwh": own["given_kwh"],
            "unmet_kwh": own["left_kwh"],
            "unavoidable_unmet_kwh": (own["energy_kwh"] - most_kwh).clip(0),
            "starts": own["starts"],
        }
        return pd.DataFrame(table).sort_values("arrival", kind="stable", ignore_index=True)

    def lacking(self, share: float) -> pd.Series:
        """For each session, whether it left without more than this share of its energy."""
        return self.sessions["unmet_kwh"] > (share + _ROUNDING) * self.sessions["energy_kwh"]

    @cached_property
    def days(self) -> pd.DataFrame:
        """The rows of days.csv. Heat is that of the transformer that fared worst on the day."""
        nodes, dates = self._tables["node"], self.plan.days.astype("datetime64[D]")
        days = pd.DataFrame({"date": dates, "agent": self.agent, **self._tables["day"]})
        for name in ("peak_kw", "peak_export_kw"):
            days[name] = nodes[name][:, 0]
        for name in ("peak_hot_spot_c", "life_lost_hours", "hours_overloaded", "hours_too_hot"):
            days[name] = np.fmax.reduce(nodes[name], axis=1)
        for whose in ("", "base_"):
            days[f"{whose}peak_bill"] = self._peak_bill(days[f"{whose}peak_kw"])
        for name in days.columns.intersection(["lowest_node", "highest_node"]):
            days[name] = self._node_names[days[name].astype(int)]
        came = np.searchsorted(dates, self.sessions["arrival"].to_numpy().astype("datetime64[D]"))
        days["sessions"] = np.bincount(came, minlength=len(days))
        days["sessions_short"] = np.bincount(came[self.lacking(SHORT_SHARE)], minlength=len(days))
        days["unmet_kwh"] = np.bincount(came, self.sessions["unmet_kwh"], len(days))
        return days

    def _peak_bill(self, peak_kw: pd.Series) -> Array:
        """Each day pays for what it adds to the peak of its billing period."""
        if (meter := self.plan.site.scenario.meter) is None:
            return np.zeros(len(peak_kw))
        period = self.plan.days // self.plan.site.episode_days
        so_far_kw = peak_kw.clip(lower=meter.peak_from_kw).groupby(period).cummax()
        rise_kw = so_far_kw.groupby(period).diff().fillna(so_far_kw)
        return meter.peak_price_per_kw * rise_kw.to_numpy()

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """The rows of nodes.csv."""
        by_day, years = self._tables["node"], len(self.plan.days) / YEAR_DAYS
        totals = {k: v.max(axis=0) if "peak" in k else v.sum(axis=0) for k, v in by_day.items()}
        nodes = pd.DataFrame({"agent": self.agent, "node": self._node_names, **totals})
        for whose in ("", "base_"):
            nodes[f"{whose}life_years"] = (
                NORMAL_LIFE_HOURS * years / nodes[f"{whose}life_lost_hours"]
            )
        for name in ("peak_kw", "peak_hot_spot_c"):
            dates = self.plan.days[by_day[name].argmax(axis=0)].astype("datetime64[D]")
            nodes[f"{name}_date"] = pd.Series(dates).where(nodes[name].notna())
        return nodes

    def yearly(self, *columns: str) -> float:
        """The sum of these columns of the days, for a year at this rate."""
        return float(self.days[list(columns)].to_numpy().sum() * YEAR_DAYS / len(self.days))

    @property
    def strain(self) -> str:
        """The column of the days by which one is worse than another."""
        return "life_lost_hours" if self.days["life_lost_hours"].notna().any() else "peak_kw"

    @property
    def worst_day(self) -> pd.Series:
        """Its row of the days."""
        return self.days.iloc[int(self.days[self.strain].to_numpy().argmax())]

    @cached_property
    def worst_week(self) -> pd.DataFrame:
        """The rows of the seven days in a row that were worst together."""
        days, running = self.plan.days, np.append(0, self.days[self.strain].cumsum())
        ends = np.searchsorted(days, days + 7)
        first = int((running[ends] - running[:-1]).argmax())
        return self.days.iloc[first : ends[first]]
