"""The days on which a count is judged, and the episodes that play them."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from evtx_bench.capacity.outcome import Outcome
from evtx_bench.report.run_folder import describe
from evtx_bench.scoring.measures import Columns, joined
from evtx_gym.scenarios.periods import Site
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.support.limits import MAX_EV_STEPS, MAX_NODE_STEPS

_MOST_JUDGED_DAYS = 5  # Of a period. A schedule grows with the square of a period's length.
_LEAD_DAYS = 1  # Played but not judged, at each end of a period.


@dataclass(frozen=True)
class Days:
    """The days on which a count is judged. Without files, they are one episode for each seed.

    Recorded dates are played in overlapping periods. A period's first day only brings in parked
    cars and heat, its last lets stays end, and those between are judged.

    Attributes:
        seeds: The episodes to play. They take the periods in turn.
        dates: The dates that are judged: all that the meter and weather files cover. Sessions
            are drawn from the whole charging export, so they can come on any of them.
        first_dates: Where each period starts.
        period_days: How long each period is.
        held_out: Whether dates and sessions are only those that training holds out.
    """

    seeds: tuple[int, ...]
    dates: tuple[int, ...] = ()
    first_dates: tuple[int, ...] = ()
    period_days: int = 1
    held_out: bool = False

    @classmethod
    def of(
        cls, scenario: DescribedScenario, seeds: Sequence[int], max_evs: int, held_out: bool = False
    ) -> Self:
        """Choose periods that judge each recorded date, or each held-out one.

        All periods are played at least once. If `seeds` has several for each date, they are played
        that many times over, each time with other EVs.
        """
        if scenario.recorded is None:
            return cls(tuple(seeds))
        site, nodes = Site(scenario, all_series_days=not held_out), len(scenario.nodes)
        # An episode's size is limited in [node, step] and in [EV, step]. Both its EVs and its steps
        # grow with its days, hence the square root.
        most_days = min(
            MAX_NODE_STEPS // (nodes * site.steps_per_day),
            math.isqrt(MAX_EV_STEPS // ((max_evs + nodes) * site.steps_per_day)),
        )
        judged_days = min(max(most_days - 2 * _LEAD_DAYS, 1), _MOST_JUDGED_DAYS)
        dates = np.asarray(site.held_out_days if held_out else site.days_between()).tolist()
        first_judged = [dates[0]]
        for date in dates:  # The first date that a period leaves unjudged starts the next.
            if date >= first_judged[-1] + judged_days:
                first_judged.append(date)
        first_dates = tuple(date - _LEAD_DAYS for date in first_judged)
        # Each value of the first seed names its own block of seeds, which begins with the first
        # period and stays under the training seeds.
        block = len(first_dates) * max(len(seeds) // len(dates), 1)
        start = seeds[0] % (FIRST_TRAINING_SEED // block) * block
        period_seeds, period_days = tuple(range(start, start + block)), judged_days + 2 * _LEAD_DAYS
        return cls(period_seeds, tuple(dates), first_dates, period_days, held_out)

    def episodes(self, scenario: DescribedScenario) -> WritableScenario:
        """Return a scenario in which `seeds` play these days of the given one."""
        if not self.dates:
            return scenario
        session_days = self.dates if self.held_out else None
        site = Site(scenario, session_days=session_days, all_series_days=not self.held_out)
        return site.periods(self.first_dates, self.period_days, self.seeds)

    def outcome(self, nodes: Columns) -> Outcome:
        """Pick the judged days from the measures of all that `seeds` played, in their order."""
        seeds = np.repeat(self.seeds, self.period_days)
        if not self.dates:
            return Outcome(np.array([f"seed {seed}" for seed in seeds]), seeds, nodes)
        day_in_period = np.arange(len(seeds)) % self.period_days
        dates = np.array(self.first_dates)[seeds % len(self.first_dates)] + day_in_period
        is_judged = (day_in_period >= _LEAD_DAYS) & (day_in_period < self.period_days - _LEAD_DAYS)
        rows = np.flatnonzero(is_judged & np.isin(dates, self.dates))
        rows = rows[np.argsort(dates[rows], kind="stable")]
        names = dates[rows].astype("datetime64[D]").astype(str)
        nodes = {key: values[rows] for key, values in nodes.items()}
        return Outcome(names, seeds[rows], nodes)

    def energy_margin(self, scenario: DescribedScenario) -> float:
        """Return half the 95% interval of the sessions' mean energy, as a share of that mean.

        It is a ratio estimator with Student's t, in which each date of arrival is one sample.
        """
        if not (scenario.recorded and scenario.recorded.stays):
            return 0.0
        by_node = [stays.by_date(scenario.step_hours) for stays in scenario.recorded.stays.values()]
        tables = ({"kwh": evs["energy_kwh"], "date": dates} for evs, dates in by_node)
        sessions = pd.DataFrame(joined(tables))
        if self.held_out:
            sessions = sessions[sessions["date"].isin(self.dates)]
        residuals = sessions.assign(kwh=sessions["kwh"] - sessions["kwh"].mean())
        residual_kwh = residuals.groupby("date")["kwh"].sum()
        error = residual_kwh.std() * math.sqrt(len(residual_kwh)) / sessions["kwh"].sum()
        return float(np.nan_to_num(stdtrit(len(residual_kwh) - 1, 0.975) * error))


def was_trained_on(agent: str, scenario: DescribedScenario) -> bool:
    """Tell whether `agent` is a model folder that has seen the scenario's sessions or base load."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):  # It is no model.
        card = json.loads((Path(agent) / "model.json").read_bytes())
        files = set(_file_identities(describe(scenario)))
        return any(files & set(_file_identities(one)) for one in card["training"]["scenarios"])
    return False


def _file_identities(described: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Identify each file by its content and, since exports grow, by its name and its scenario's."""
    network = described.get("network")
    for node_fields in network if isinstance(network, list) else [described]:
        for section in (node_fields.get("evs"), node_fields.get("base_load")):
            if section and "file" in section:
                rows = json.dumps((section.get("read") or {}).get("where"), sort_keys=True)
                yield section["sha256"], rows
                yield described["name"], section["file"], rows
