"""The single env as a PettingZoo `ParallelEnv`, and the part of the site that each agent sees."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from evtx_gym.envs.bounds import box_around
from evtx_gym.envs.multi_agent.local import LocalViews
from evtx_gym.envs.simulator import NOT_RUNNING, checked_actions
from evtx_gym.envs.single import ChargingEnv, EVGridEnv
from evtx_gym.envs.templates import shape_of
from evtx_gym.problem.observations import paper
from evtx_gym.problem.observations.grid_layout import ADDED, NODE, SITE, SLOT, Shape
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

Infos = dict[str, dict[str, Any]]
_INDEX, _GAIN, _OFFSET = range(3)  # The rows of a view; see `PathViews`.


class MaskableBox(gym.spaces.Box):
    """PettingZoo passes an info's `action_mask` to `sample`, which a plain `Box` refuses."""

    def sample(self, mask: Any = None, probability: None = None) -> Array:
        """A random action, which is -1 wherever the mask is false."""
        action = super().sample(probability=probability)
        return action if mask is None else np.where(mask, action, self.low)


class ChargingTeam(ParallelEnv):
    """A team of agents that share one site. `parallel_env` makes it, and explains the arguments.

    Attributes:
        site: The single env that the team plays, with `episode_seed`, `day` and `last_trace`.
        slots: Each agent's slots of that env.
    """

    metadata = {**ChargingEnv.metadata, "name": "evtx_gym_v0"}  # noqa: RUF012

    def __init__(self, site: ChargingEnv, agents: str, view: str) -> None:
        scenario = site._simulator.scenarios[0]
        self.site, self.slots = site, _slots_by_agent(scenario, agents)
        self.possible_agents = list(self.slots)
        self.agents: list[str] = []
        self.render_mode, self.state_space = site.render_mode, site.observation_space
        if view == "local":
            self._views: LocalViews | PathViews = LocalViews(scenario)
        else:
            self._views = PathViews(scenario, [*self.slots.values()], isinstance(site, EVGridEnv))
        low, high = self._views.bounds(site._simulator.observation_space)
        space = box_around(low.min(axis=0), high.max(axis=0))
        self.observation_spaces = {agent: copy.deepcopy(space) for agent in self.slots}
        box = MaskableBox if site._simulator.recorder else gym.spaces.Box
        self.action_spaces = {agent: box(-1.0, 1.0, (self._views.slots,)) for agent in self.slots}
        self._state: Array | None = None

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        """Start an episode, with the seed and options of the single env."""
        self._state, info = self.site.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos(info)

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Charge for one step. Each agent is paid the whole site's reward."""
        if not self.agents:
            raise gym.error.ResetNeeded(NOT_RUNNING)
        self._state, reward, ended, _, info = self.site.step(self._joined(actions))
        if ended:
            self.agents = []
        rewards, terminated = dict.fromkeys(self.slots, reward), dict.fromkeys(self.slots, ended)
        truncated = dict.fromkeys(self.slots, False)
        return self._observations(), rewards, terminated, truncated, self._infos(info)

    def state(self) -> Array:
        """The whole site's observation, for a central critic."""
        if self._state is None:
            raise gym.error.ResetNeeded("There is no episode yet. Call reset() first.")
        return self._state.copy()

    def render(self) -> Any:
        return self.site.render()

    def close(self) -> None:
        self.site.close()

    def _joined(self, actions: Mapping[str, ArrayLike]) -> Array:
        """Put the agents' actions together into the single env's, without their padding."""
        if not isinstance(actions, Mapping):
            raise InputError("Give the actions as a dict by agent.")
        if odd := sorted(map(str, actions.keys() ^ self.slots.keys())):
            raise InputError(f"Give one action for each of env.agents. Missing or unknown: {odd}.")
        joined = np.empty(self.site.scenario.slots)
        for agent, slots in self.slots.items():
            try:
                action = checked_actions(np.atleast_1d(actions[agent]), (self._views.slots,))
            except ValueError as error:
                raise InputError(f"{agent}: {error}") from None
            joined[slots] = action[: len(slots)]
        return joined

    def _observations(self) -> dict[str, Array]:
        return dict(zip(self.slots, self._views.observe(self.state()), strict=True))

    def _infos(self, info: dict[str, Any]) -> Infos:
        """Give each agent the site's info, with an action mask for its own slots alone."""
        infos = {agent: dict(info) for agent in self.slots}
        if "action_mask" in info:
            for agent, slots in self.slots.items():
                padding = np.zeros(self._views.slots - len(slots), bool)
                infos[agent]["action_mask"] = np.append(info["action_mask"][slots], padding)
        return infos


class PathViews:
    """Each agent's observation: that of a site with only its slots, and the nodes that feed them.

    All have one shape, so that agents can share a policy. Smaller ones are padded with zeros.
    Each value is `observation[index] * gain + offset`, which renumbers the nodes as it picks.

    Args:
        owned: Each agent's slots.
        grid: Whether the observation is EVGrid-v0's.
    """

    def __init__(self, scenario: WritableScenario, owned: Sequence[list[int]], grid: bool) -> None:
        self.slots = max(map(len, owned))
        if grid:
            paths = _paths_by_slot(scenario)
            nodes = [sorted({node for slot in slots for node in paths[slot]}) for slots in owned]
            shape = shape_of([scenario])._replace(nodes=max(map(len, nodes)), slots=self.slots)
            views = [_grid_view(scenario, shape, *pair) for pair in zip(nodes, owned, strict=True)]
        else:
            views = [_paper_view(slots) for slots in owned]
        index, self._gain, self._offset = np.stack(views, axis=1).astype(np.float32)
        self._index = index.astype(np.int64)

    def observe(self, observation: Array) -> Array:
        """Every agent's view of the site's observation, as [agent, value]."""
        return observation[self._index] * self._gain + self._offset

    def bounds(self, whole: gym.spaces.Box) -> tuple[Array, Array]:
        """The least and the most that each agent sees, from the site's observation space."""
        return self.observe(whole.low), self.observe(whole.high)


def _paper_view(slots: list[int]) -> Array:
    """The index, gain and offset of each value, for an agent of EVTransformer-v0."""
    firsts = paper.SITE.size + paper.SLOT.size * np.array(slots)[:, None]
    index = np.append(np.arange(paper.SITE.size), firsts + np.arange(paper.SLOT.size))
    return np.array([index, np.ones_like(index), np.zeros_like(index)])


def _grid_view(
    scenario: WritableScenario, shape: Shape, nodes: list[int], slots: list[int]
) -> Array:
    """The index, gain and offset of each value, for an agent that sees these nodes and slots."""
    whole, view = shape_of([scenario]), np.zeros((3, shape.size))
    site, by_node, by_slot, prices = shape.split(view)
    by_node, by_slot = by_node[:, : len(nodes)], by_slot[:, : len(slots)]
    at_site, at_nodes, at_slots, at_prices = whole.split(np.arange(whole.size))
    site[_INDEX], prices[_INDEX] = at_site, at_prices
    by_node[_INDEX], by_slot[_INDEX] = at_nodes[nodes], at_slots[slots]
    site[_GAIN] = by_node[_GAIN] = by_slot[_GAIN] = prices[_GAIN] = 1
    at_added, picked = whole.added(np.arange(whole.size)), {"nodes": nodes, "slots": slots}
    for name, block in shape.added(view).items():
        at = at_added[name][picked.get(ADDED[name].counted_by or "", ...)]
        block[_INDEX, : len(at)], block[_GAIN, : len(at)] = at, 1

    # The counts and the parents are the view's own, so they are offsets with no gain.
    SITE.write(site[_GAIN], node_count=0, slot_count=0)
    SITE.write(site[_OFFSET], node_count=shape.nodes, slot_count=shape.slots)
    parents = scenario.node_records["parent"][nodes]
    NODE.write(by_node[_GAIN], parent=0)
    NODE.write(by_node[_OFFSET], parent=np.where(parents < 0, -1, np.searchsorted(nodes, parents)))
    # A slot's node is `connected` times the node's new number, since an empty slot shows 0.
    slot_nodes = np.repeat(np.arange(len(scenario.nodes)), scenario.node_slots)[slots]
    by_slot[_INDEX, :, SLOT.at.node] = by_slot[_INDEX, :, SLOT.at.connected]
    SLOT.write(by_slot[_GAIN], node=np.searchsorted(nodes, slot_nodes))
    return view


def _slots_by_agent(scenario: WritableScenario, agents: str) -> dict[str, list[int]]:
    """Each agent's slots, by its name. Every slot has one agent."""
    if agents == "charger":
        return {f"charger_{slot}": [slot] for slot in range(scenario.slots)}
    owned: dict[str, list[int]] = {}
    for slot, path in enumerate(_paths_by_slot(scenario)):
        transformers = (node for node in path if scenario.nodes[node].rated_kw is not None)
        owned.setdefault(scenario.nodes[next(transformers, path[0])].name, []).append(slot)
    return owned


def _paths_by_slot(scenario: WritableScenario) -> list[list[int]]:
    """For each slot, its node and then the nodes above it."""
    paths = [[0]]
    for node, parent in enumerate(scenario.node_records["parent"][1:], start=1):
        paths.append([node, *paths[parent]])
    return [paths[node] for node, count in enumerate(scenario.node_slots) for _ in range(count)]
