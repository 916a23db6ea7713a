"""From branches to a tree: what each source feeds, and through what. A ring is refused."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from evtx_gym.readers.grids.elements import Branch, Buses, read_branches
from evtx_gym.readers.grids.tables import Row, Tables
from evtx_gym.support.errors import InputError, suggestion

_MOST_LISTED = 8


@dataclass(eq=False)
class Point:
    """A place in the tree: one bus, or several that closed switches fuse."""

    bus: int
    no_load_kv: float
    source: Row  # The ext_grid that feeds it.
    parent: "Point | None" = None
    branches: Sequence[Branch] = ()  # From its parent, in parallel.

    @property
    def is_transformer(self) -> bool:
        return any(branch.rated_kw for branch in self.branches)

    def upwards(self) -> Iterator["Point"]:
        """Yield this point, and those above it up to the source."""
        point: Point | None = self
        while point:
            yield point
            point = point.parent


class Wiring:
    """A grid as a graph: its sources, and the branches between each two points."""

    def __init__(self, tables: Tables, buses: Buses) -> None:
        branches = list(map(buses.behind_switches, read_branches(tables, buses)))
        self._point = buses.point
        self._transformers = [branch for branch in branches if branch.row.table == "trafo"]
        self._links: dict[int, dict[int, list[Branch]]] = defaultdict(dict)
        for branch in branches:
            start, end = buses.point(branch.start), buses.point(branch.end)
            if start != end:  # Otherwise a closed switch bypasses it.
                self._links[start].setdefault(end, []).append(branch)
                self._links[end].setdefault(start, []).append(branch.reversed())
        self._sources: dict[int, Point] = {}
        slack_gens = [gen for gen in tables.in_service("gen") if gen.flag("slack", False)]
        for row in tables.in_service("ext_grid") + slack_gens:
            if (bus := buses.of(row)) in buses.kv:
                source = Point(bus, row.number("vm_pu", 0.5, 1.5) * buses.kv[bus], row)
                first = self._sources.setdefault(buses.point(bus), source)
                if first.no_load_kv != source.no_load_kv:
                    raise row.error(f"{first.source} holds its bus at another vm_pu. Keep one.")
        if not self._sources:
            raise InputError("no row of table ext_grid is in service at a bus that is. Add one.")

    def tree(self, transformer: str | int | None) -> dict[int, Point]:
        """Find the points that are fed, parents first: all, or those behind one transformer."""
        if transformer is None:
            return self._walk(list(self._sources.values()))
        picked = self._transformer_named(transformer)
        # The grid above it may have rings. It only gives the voltage at the transformer.
        above = self._walk(list(self._sources.values()), radial=False)
        if (fed := above.get(self._point(picked.start))) is None:
            raise picked.row.error("no source reaches it. Close a switch, or pick another.")
        root = Point(picked.start, fed.no_load_kv, fed.source)
        return self._walk([root], only=self._point(picked.end))

    def advice(self) -> str:
        """A sentence on how to read a part of the grid, if it has several transformers."""
        names = [f"{branch.row.index} ({branch.row.name})" for branch in self._transformers]
        advice = "To study one transformer's grid, give its name or index as `transformer`"
        return f" {advice}: {listed(names)}." if len(names) > 1 else ""

    def _transformer_named(self, wanted: str | int) -> Branch:
        found = [t for t in self._transformers if wanted in (t.row.name, str(t.row))]
        found = found or [t for t in self._transformers if str(t.row.index) == str(wanted)]
        if len(found) > 1:
            indices = listed([str(branch.row.index) for branch in found])
            raise InputError(f"several transformers are named {wanted!r}. Pick from {indices}.")
        if not found:
            names = [branch.row.name for branch in self._transformers[:50]]
            advice = f" {suggestion(str(wanted), names)}" if names else ""
            raise InputError(f"table trafo has no connected transformer {wanted!r}.{advice}")
        return found[0]

    def _walk(
        self, roots: list[Point], only: int | None = None, radial: bool = True
    ) -> dict[int, Point]:
        """Search depth first, so that a feeder's points follow each other.

        Args:
            roots: Where to start.
            only: If given, the one point that a root may feed.
            radial: Whether to refuse rings, and parallel branches that disagree.
        """
        reached = self._sources | {self._point(root.bus): root for root in roots}
        points, waiting = {}, roots[::-1]
        while waiting:
            point = waiting.pop()
            points[self._point(point.bus)] = point
            children = []
            for end, branches in self._links[self._point(point.bus)].items():
                leads_back = point.parent and end == self._point(point.parent.bus)
                if leads_back or (not point.parent and only not in (None, end)):
                    continue
                no_load_kv = point.no_load_kv * branches[0].ratio
                child = Point(branches[0].end, no_load_kv, point.source, point, branches)
                if end not in reached:
                    reached[end] = child
                    children.append(child)
                elif radial:
                    raise _ring_error(child, reached[end], self.advice() if only is None else "")
                if radial:
                    _require_equal_ratios(branches)
            waiting += children[::-1]
        return points


def listed(names: Sequence[str]) -> str:
    """Join the first few names, and say how many more there are."""
    shown, more = ", ".join(names[:_MOST_LISTED]), len(names) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown


def _ring_error(new: Point, known: Point, advice: str) -> InputError:
    """Name the branches of two ways that lead to the same buses."""
    shared = set(new.upwards()) & set(known.upwards())
    ring = [point for point in (*new.upwards(), *known.upwards()) if point not in shared]
    rows = listed([str(point.branches[0].row) for point in ring if point.branches])
    what = "closes a ring" if shared else f"joins what {new.source} and {known.source} feed"
    rule = "Only a radial grid can be read: open a switch there, or take a line out of service."
    return new.branches[0].row.error(f"it {what}, through {rows}. {rule}{advice}")


def _require_equal_ratios(parallel: Sequence[Branch]) -> None:
    """Refuse parallel transformers between which a current would circle."""
    for branch in parallel[1:]:
        shifts = {b.row.number("shift_degree", -720, 720, 0) % 360 for b in (branch, parallel[0])}
        if len(shifts) > 1 or not math.isclose(branch.ratio, parallel[0].ratio, rel_tol=1e-4):
            advice = "Give both the same tap and shift, or take one out of service."
            raise branch.row.error(f"it runs beside {parallel[0].row} at another ratio. {advice}")
