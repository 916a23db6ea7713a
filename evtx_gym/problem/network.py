"""A site's network: a tree of cables, panels and transformers, and how each of them ages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from evtx_gym.problem.checked import Checked, Number
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.support import limits
from evtx_gym.support.errors import InputError, suggestion

NO_PARENT = -1
Ohms = Annotated[float, Number(0, 1e4)]


@dataclass(frozen=True)
class ProxyAging(Checked):
    """The paper's stand-in for aging: each step costs `|load / rated_kw| ** alpha`.

    Args:
        alpha: The exponent; above 1.
    """

    alpha: Annotated[float, Number(1, limits.MAX_ALPHA)] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha == 1:
            raise InputError("alpha must be above 1, so that aging is strictly convex in load.")


@dataclass(frozen=True)
class ThermalAging(Checked):
    """Aging by the temperature of the hot spot, the hottest point of the winding.

    Charging is also cut so that it never lifts the hot spot above `max_hot_spot_c`.

    Args:
        life_price: The cost of one hour of insulation life. By default, `rated_kw / 100`.
        max_hot_spot_c: The limit on the hot spot.
        overheat_price: The cost of one hour at one kelvin above that limit. By default, `rated_kw`.
        model: The transformer's thermal constants.
    """

    life_price: Annotated[float | None, Number(0, limits.MAX_PENALTY)] = None
    max_hot_spot_c: Annotated[float, Number(0, limits.MAX_HOT_SPOT_C)] = 120.0
    overheat_price: Annotated[float | None, Number(0, limits.MAX_PENALTY)] = None
    model: ThermalModel = ThermalModel()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.model
        if model.k21 != 1 or model.oil_exponent < 0.5 or model.winding_exponent < 1:
            raise InputError(
                f"The thermal model has k21 = {model.k21:g}, oil_exponent = {model.oil_exponent:g} "
                f"and winding_exponent = {model.winding_exponent:g}. Thermal aging needs 1, at "
                "least 0.5 and at least 1, or the cost is not convex and has no proved bound."
            )


@dataclass(frozen=True)
class Impedance(Checked):
    """The impedance of the cable or transformer that feeds a node, in ohms at nominal voltage.

    Args:
        r_ohm: The resistance that balanced loads meet (positive sequence).
        x_ohm: That reactance.
        r0_ohm: The zero-sequence resistance, which counts where phases are loaded unevenly. It is
            about four times `r_ohm` in a four-wire cable, and equals it in a Dyn transformer.
        x0_ohm: That reactance.
    """

    r_ohm: Ohms
    x_ohm: Ohms
    r0_ohm: Ohms
    x0_ohm: Ohms


@dataclass(frozen=True)
class Node(Checked):
    """A cable, panel or transformer. Its load is everything at or below it, without losses.

    Args:
        name: What tables, plots and its children call it.
        parent: The name of the node that feeds it; None for the first node only.
        max_kw: The limit that charging may not lift its load above; None for no limit.
        rated_kw: A transformer's rating; None for anything else.
        aging: How it ages; None if it does not. Aging needs `rated_kw`.
        impedance: Of what feeds it; None for none. It counts in an episode with `phases`.
    """

    name: str
    parent: str | None = None
    max_kw: Annotated[float | None, Number(0, limits.MAX_KW)] = None
    rated_kw: Annotated[float | None, Number(1e-3, limits.MAX_KW)] = None
    aging: ProxyAging | ThermalAging | None = None
    impedance: Impedance | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A node's name must be text, not {self.name!r}.")
        super().__post_init__()
        if self.aging and self.rated_kw is None:
            raise InputError(f"Node {self.name!r}: it ages, so it needs a rated_kw.")
        if isinstance(self.aging, ThermalAging) and self.rated_kw:
            if self.aging.life_price is None:
                self._set("aging", replace(self.aging, life_price=self.rated_kw / 100))
            if self.aging.overheat_price is None:
                self._set("aging", replace(self.aging, overheat_price=self.rated_kw))

    def _label(self, name: str) -> str:
        return f"Node {self.name!r}: {name}"


def parents_of(nodes: Sequence[Node]) -> list[int]:
    """Return each node's parent as an index. Refuse anything but one tree, listed parents first."""
    if not isinstance(nodes, Sequence) or not nodes or not all(isinstance(n, Node) for n in nodes):
        raise InputError("nodes must be a list of one or more Nodes.")
    limits.check_network(len(nodes))
    index: dict[str | None, int] = {None: NO_PARENT}
    for number, node in enumerate(nodes):
        if index.setdefault(node.name, number) != number:
            raise InputError(f"Two nodes are named {node.name!r}. Give each its own name.")
    depths = {NO_PARENT: 0}
    for number, node in enumerate(nodes):
        if node.parent is None and number > 0:
            raise InputError(
                f"Node {node.name!r} has no parent, but the nodes must form one tree under "
                f"{nodes[0].name!r}. Give it a parent, or add a first node that feeds both."
            )
        if node.parent not in index:
            advice = suggestion(str(node.parent), (n.name for n in nodes if n is not node))
            raise InputError(f"Node {node.name!r} has an unknown parent {node.parent!r}. {advice}")
        if index[node.parent] >= number:
            raise InputError(_why_out_of_order(node, {n.name: n.parent for n in nodes}))
        depths[number] = depths[index[node.parent]] + 1
        if depths[number] > limits.MAX_DEPTH:
            raise InputError(
                f"Node {node.name!r} lies past the limit of {limits.MAX_DEPTH} levels of depth. "
                "Merge cables that follow each other into one, with the lowest max_kw."
            )
    return [index[node.parent] for node in nodes]


def _why_out_of_order(node: Node, parents: dict[str, str | None]) -> str:
    """The message for a node that is listed before its parent, which may be due to a cycle."""
    path = [node.name]
    while (above := parents.get(path[-1])) is not None:
        if above in path:
            cycle = " → ".join(map(repr, [*path[path.index(above) :], above]))
            return f"The parents form a cycle: {cycle}. The first node must have no parent."
        path.append(above)
    return f"Node {node.name!r} comes before its parent {node.parent!r}. List parents first."
