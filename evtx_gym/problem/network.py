"""A site's network: a tree of cables, panels and transformers, and how each of them ages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from evtx_gym.problem.checked import Checked, Within
from evtx_gym.problem.thermal import ThermalModel
from evtx_gym.support import limits
from evtx_gym.support.errors import InputError, suggestion

NO_PARENT = -1
Ohms = Annotated[float, Within(0, 1e4)]


@dataclass(frozen=True)
class ProxyAging(Checked):
    """The paper's stand-in for aging: each step costs `|load / rated_kw| ** alpha`.

    Args:
        alpha: The exponent; above 1.
    """

    alpha: Annotated[float, Within(1, limits.MAX_ALPHA)] = 2.0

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

    life_price: Annotated[float | None, Within(0, limits.MAX_PENALTY)] = None
    max_hot_spot_c: Annotated[float, Within(0, limits.MAX_HOT_SPOT_C)] = 120.0
    overheat_price: Annotated[float | None, Within(0, limits.MAX_PENALTY)] = None
    model: ThermalModel = ThermalModel()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.model
        if model.k21 != 1 or model.oil_exponent < 0.5 or model.winding_exponent < 1:
            needs = "k21 = 1, an oil_exponent of at least 0.5 and a winding_exponent of at least 1"
            raise InputError(f"Thermal aging needs {needs}, or the cost is not convex.")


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
    max_kw: Annotated[float | None, Within(0, limits.MAX_KW)] = None
    rated_kw: Annotated[float | None, Within(1e-3, limits.MAX_KW)] = None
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
    index: dict[str | None, int] = {None: NO_PARENT}  # Of the nodes so far.
    depths: dict[str | None, int] = {None: 0}
    for number, node in enumerate(nodes):
        if node.name in index:
            raise InputError(f"Two nodes are named {node.name!r}. Give each its own name.")
        if node.parent is None and number > 0:
            problem = f"has no parent, but the nodes must form one tree under {nodes[0].name!r}"
            raise InputError(f"Node {node.name!r} {problem}. Give it a parent.")
        if node.parent not in index:
            raise InputError(f"Node {node.name!r} {_why_no_parent(node, nodes)}")
        index[node.name], depths[node.name] = number, depths[node.parent] + 1
        if depths[node.name] > limits.MAX_DEPTH:
            problem = f"lies past the limit of {limits.MAX_DEPTH} levels of depth"
            raise InputError(f"Node {node.name!r} {problem}. Merge cables that follow each other.")
    return [index[node.parent] for node in nodes]


def _why_no_parent(node: Node, nodes: Sequence[Node]) -> str:
    """Say why a node's parent is not among the nodes before it."""
    if any(other.name == node.parent for other in nodes):
        return f"comes before its parent {node.parent!r}. List parents first, without a cycle."
    advice = suggestion(str(node.parent), (other.name for other in nodes if other is not node))
    return f"has an unknown parent {node.parent!r}. {advice}"
