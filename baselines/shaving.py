"""Peak shaving: charging under a threshold of load, and discharging batteries above one.

`shave` is the rule for given thresholds. `PeakShaving` picks them on training days, and
`SiteControl(equipment=True)` lets an agent move them. Arrays are [row, slot] unless they say so.
"""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from baselines.agent import (
    Allocation,
    Baseline,
    acceptable_kw,
    discharge_kw,
    is_storage,
    marginal_penalty,
    tapered_kw,
    to_action,
)
from baselines.allocator import discharge_in_order
from evtx_gym import Scenario
from evtx_gym.envs.simulator import Simulator
from evtx_gym.problem.episode import slots_needed
from evtx_gym.problem.equipment import FEATURES
from evtx_gym.problem.observations.decoding import GridObservation, decode_lazily
from evtx_gym.problem.observations.grid_layout import OUTLOOK_HOURS
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.seeds import FIRST_FORECAST_SEED, scattered_seeds, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, checked_number
from evtx_gym.support.limits import MAX_KW

_LATER_SHARE = 0.5  # The share of its charger's power that a waiting car counts on getting later.
# Thresholds are first tried at these shares of the usual peak, and then around the best of them.
_COARSE_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.1)
_FINE_STEPS = (-0.1, -0.05, 0.0, 0.05, 0.1)
_COARSE_DAYS, _FINE_DAYS = 6, 20


class Thresholds(NamedTuple):
    """Levels of load, base load included, each as [row, node]."""

    charge_kw: Array  # Cars that can wait charge up to it.
    store_kw: Array  # Storage charges up to it.
    discharge_kw: Array  # Batteries discharge above it.
    cap_kw: Array  # Not even charging that cannot wait passes it.


def shave(scenario: WritableScenario, obs: GridObservation, thresholds: Thresholds) -> Array:
    """The actions that keep to these thresholds, and to every limit.

    A car counts on half its charger's power for the rest of its trusted stay. Any need beyond that
    cannot wait. Cars are served by the penalty that their next kWh avoids, over their time left.
    """
    step_hours, is_store = scenario.step_hours, is_storage(obs)
    allocation = Allocation(scenario, obs)
    base_kw, headroom_kw = allocation.nodes["base_kw"], allocation.nodes["headroom_kw"]
    # A car's slack is the energy that it can count on after this step, less its need.
    later_hours = _trusted_hours_after_this_step(obs, step_hours)
    later_kw = np.minimum(_LATER_SHARE * obs.max_kw, tapered_kw(obs, at_target=True))
    slack_kwh = np.where(is_store, np.inf, later_kw * later_hours - obs.energy_left_kwh)
    priority = np.where(is_store, -np.inf, marginal_penalty(obs) / (later_hours + step_hours))

    # Batteries make room for the charging that cannot wait, those with the most slack first.
    limit_kw = allocation.nodes["max_kw"].copy()
    if obs.meter is not None:
        limit_kw[:, 0] = np.minimum(limit_kw[:, 0], obs.meter.max_kw_ahead[:, 0])
    urgent_kw = np.clip(-slack_kwh / step_hours, 0, acceptable_kw(obs, step_hours))
    discharged_kw = discharge_in_order(
        allocation.nodes,
        np.minimum(np.minimum(thresholds.discharge_kw, thresholds.cap_kw), limit_kw) - base_kw,
        np.argsort(-slack_kwh, axis=1, kind="stable"),
        obs.node,
        urgent_kw,
        _dischargeable_kw(obs, slack_kwh, step_hours),
        obs.min_kw,
    )
    headroom_kw[:] = np.minimum(headroom_kw, thresholds.cap_kw - base_kw)
    allocation.serve(priority, urgent_kw)

    # Then the cars that can wait charge, and last storage, which leaves room for a later surplus.
    may_charge, room_kw = discharged_kw == 0, headroom_kw.copy()
    headroom_kw[:] = np.minimum(room_kw, thresholds.charge_kw - base_kw)
    allocation.serve(priority, np.where(may_charge & ~is_store, obs.max_kw, 0.0))
    if is_store.any():
        headroom_kw[:] = np.minimum(room_kw, thresholds.store_kw - base_kw)
        wanted_kw = (obs.energy_left_kwh - _surplus_ahead_kwh(obs)[:, None]) / step_hours
        allocation.serve(priority, np.where(may_charge & is_store, wanted_kw, 0.0))

    # Any surplus that is left now goes to whoever can take it.
    headroom_kw[:] = np.minimum(room_kw, thresholds.charge_kw - base_kw)
    headroom_kw[:, 0] = np.minimum(room_kw[:, 0], -obs.base_load_kw)
    allocation.serve(priority, np.where(may_charge, obs.max_kw, 0.0))
    return to_action(allocation.requests_kw() - discharged_kw, obs.max_kw, discharge_kw(obs))


class Settings(NamedTuple):
    """What `PeakShaving` picks. While it tries several, each field has a value for each row."""

    threshold_kw: Any  # The first node's.
    is_firm: Any = False  # Whether it also holds for charging that cannot wait.
    expensive_share: Any = 0.5  # The price is high if over this share of later steps is cheaper.
    spends: Any = False  # Whether batteries are run down while the price is high.


# Picking takes about a second, and studies make the agent anew for each part of their work.
_picked: WeakKeyDictionary[Any, dict[int, Settings]] = WeakKeyDictionary()


class PeakShaving(Baseline):
    """The rule of today's home and site batteries: charge under a threshold, discharge above it.

    While most later steps are cheaper, what can wait takes only the site's surplus. On a site with
    batteries or a charge on the peak, it picks its `Settings` by playing a grid of them on training
    days. Where the peak is billed, the threshold rises to the peak so far.

    Args:
        scenario: The scenario to play.
        threshold_kw: The first node's threshold of load. Where none is picked, it is by default
            the node's rating, as at the other nodes.
    """

    needs_grid = True
    features = FEATURES

    def __init__(self, scenario: Scenario, threshold_kw: float | None = None) -> None:
        super().__init__(scenario)
        rated_kw = self.scenario.node_records["rated_kw"]
        self._ratings_kw = np.where(rated_kw > 0, rated_kw, np.inf)
        if threshold_kw is not None:
            self.settings = Settings(checked_number("threshold_kw", threshold_kw, 0, MAX_KW))
            self._follows_peak = False
        else:
            self._follows_peak = bool(self.scenario.meter and self.scenario.meter.peak_price_per_kw)

    @cached_property
    def settings(self) -> Settings:
        """The settings that it plays by, which are picked when they are first needed."""
        scenario = self.scenario
        has_choice = self._follows_peak or "batteries" in scenario.features
        if not (has_choice and scenario.has_training_days):
            return Settings(self._ratings_kw[0])
        by_length = _picked.setdefault(getattr(scenario, "site", scenario), {})
        if scenario.steps not in by_length:
            by_length[scenario.steps] = self._cheapest_settings()
        return by_length[scenario.steps]

    def act(self, observations: Array) -> Array:
        obs = decode_lazily(observations)
        if not isinstance(obs, GridObservation):
            raise InputError("peak-shaving reads EVGrid-v0's observation. Play it on that env.")
        return shave(self.scenario, obs, self.thresholds(obs, self.settings))

    def thresholds(self, obs: GridObservation, settings: Settings) -> Thresholds:
        """This step's thresholds under some settings."""
        level_kw = np.minimum(settings.threshold_kw, np.full(len(obs.progress), MAX_KW))
        if self._follows_peak and obs.meter is not None:  # The peak so far is billed anyway.
            level_kw = np.maximum(level_kw, obs.meter.peak_kw)
        thresholds = Thresholds(*np.tile(self._ratings_kw, (4, len(level_kw), 1)))
        thresholds.cap_kw[:] = np.inf
        # While the price is high, what can wait takes only the surplus that the site would export.
        # If batteries are spent then, the fuller they are, the more of the load they carry.
        expensive = cheaper_share(obs) > settings.expensive_share
        thresholds.charge_kw[:, 0] = thresholds.store_kw[:, 0] = np.where(expensive, 0.0, level_kw)
        carried_share = np.where(expensive & settings.spends, stored_share(obs), 0.0)
        thresholds.discharge_kw[:, 0] = level_kw * (1 - carried_share)
        thresholds.cap_kw[:, 0] = np.where(settings.is_firm, level_kw, np.inf)
        return thresholds

    def _cheapest_settings(self) -> Settings:
        """Search a coarse grid of settings on training days, and then finer thresholds."""
        seeds = seed_array(scattered_seeds(FIRST_FORECAST_SEED, _FINE_DAYS))
        scenario = _with_slots_for(self.scenario.usual, seeds)
        _, peak_kw = self._best_of([Settings(np.inf)], scenario, seeds[:_COARSE_DAYS])
        flags = (False, True)
        coarse = [
            Settings(share * peak_kw, *rest)
            for share, *rest in product(_COARSE_SHARES, flags, [0.5], flags)
        ]
        best, _ = self._best_of(coarse, scenario, seeds[:_COARSE_DAYS])
        levels_kw = np.maximum(best.threshold_kw + peak_kw * np.array(_FINE_STEPS), 0.0)
        fine = [
            best._replace(threshold_kw=level_kw, expensive_share=share)
            for level_kw, share in product(levels_kw.tolist(), (0.5, 0.33))
        ]
        return self._best_of(fine, scenario, seeds)[0]

    def _best_of(
        self, candidates: list[Settings], scenario: WritableScenario, seeds: Array
    ) -> tuple[Settings, float]:
        """Play each candidate on each seed. Returns the cheapest, and the mean of all peaks."""
        by_row = Settings(
            *(np.repeat(values, len(seeds)) for values in zip(*candidates, strict=True))
        )
        rows = np.arange(len(candidates) * len(seeds))
        simulator = Simulator([scenario], len(rows), grid=True)
        simulator.reset(rows, np.tile(seeds, len(candidates)))
        observations: Any = simulator.observe(rows)
        reward, peak_kw = np.zeros((2, len(rows)))
        for _ in range(scenario.steps):
            obs: Any = decode_lazily(observations)
            actions = shave(scenario, obs, self.thresholds(obs, by_row))
            observations, outcomes, _ = simulator.step(actions)
            reward += outcomes[0]
            peak_kw = np.maximum(peak_kw, simulator.infos(outcomes)["load_kw"])
        return candidates[reward.reshape(len(candidates), -1).sum(axis=1).argmax()], peak_kw.mean()


def _with_slots_for(scenario: WritableScenario, seeds: Array) -> WritableScenario:
    """A copy of a scenario with just the slots that these episodes need."""
    batch, slots = scenario.batch(seeds), np.zeros(len(scenario.nodes), int)
    slots[0] = 1
    for evs, count in zip(batch.evs, batch.sites["ev_count"], strict=True):
        for node in np.unique(evs["node"][:count]):
            here = evs[:count][evs["node"][:count] == node]
            slots[node] = max(slots[node], slots_needed(here["arrival"], here["departure"]))
    return scenario.with_values(node_slots=tuple(slots.tolist()), slots=int(slots.sum()))


def stored_share(obs: GridObservation) -> Array:
    """For each row, the charge above their reserves of the batteries that can give, from 0 to 1."""
    if (batteries := obs.batteries) is None:
        return np.zeros(len(obs.progress))
    capacity_kwh = np.where(batteries.discharge_kw > 0, batteries.capacity_kwh, 0.0)
    stored_kwh = (capacity_kwh * (batteries.soc - batteries.reserve_soc).clip(0)).sum(axis=1)
    return stored_kwh / np.maximum(capacity_kwh.sum(axis=1), 1e-9)


def _trusted_hours_after_this_step(obs: GridObservation, step_hours: float) -> Array:
    """How much longer each car can be counted on to stay.

    Where drivers misstate their stays, a stated stay is shortened by one standard deviation of that
    error, which is the factor exp(-`stay_bias` - `stay_error`).
    """
    trusted_share = np.exp(-np.maximum(obs.stay_bias + obs.stay_error, 0))[:, None]
    trusted_hours = (obs.hours_connected + obs.hours_left) * trusted_share - obs.hours_connected
    return np.maximum(np.minimum(trusted_hours, obs.hours_to_end[:, None]) - step_hours, 0)


def _dischargeable_kw(obs: GridObservation, slack_kwh: Array, step_hours: float) -> Array:
    """The most that each battery can discharge, keeping its reserve and the time to recharge."""
    if (batteries := obs.batteries) is None:
        return np.zeros_like(slack_kwh)
    above_reserve_kwh = (batteries.soc - batteries.reserve_soc) * batteries.capacity_kwh
    usable_kwh = np.minimum(above_reserve_kwh, slack_kwh * batteries.efficiency)
    return np.clip(usable_kwh * batteries.efficiency / step_hours, 0, batteries.discharge_kw)


def cheaper_share(obs: GridObservation) -> Array:
    """For each row, the share of the steps that are left which are cheaper than this one."""
    steps_left = np.rint(obs.hours_to_end / obs.step_hours)[:, None]
    is_priced = np.arange(obs.prices_ahead.shape[1]) < steps_left
    is_cheaper = is_priced & (obs.prices_ahead < obs.price_per_kwh[:, None])
    return is_cheaper.sum(axis=1) / np.maximum(is_priced.sum(axis=1), 1)


def _surplus_ahead_kwh(obs: GridObservation) -> Array:
    """For each row, what the site usually exports in the hours ahead, without its EVs."""
    return np.maximum(-obs.nodes.base_load_ahead_kw[:, 0], 0) @ np.diff(OUTLOOK_HOURS)
