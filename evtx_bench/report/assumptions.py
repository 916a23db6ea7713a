"""The inputs of a scenario that are assumed, though a reader could take them for measured."""

from collections.abc import Iterator

from evtx_bench.report.metrics import listing, span
from evtx_gym import ProxyAging, Scenario
from evtx_gym.scenarios.fields import GridFile, RecordedEVs, SyntheticEVs, SyntheticSolar
from evtx_gym.scenarios.scenario import DescribedScenario

_PROXY = """Aging is the paper's proxy, which counts load and not heat. It does not limit the hot \
spot, and may hold energy back from a cool transformer. For a real site, use `aging: thermal`."""


def assumptions_of(scenario: Scenario) -> Iterator[str]:
    """Yield sentences on aging, the air, and what a site with files lacks or draws at random."""
    if any(isinstance(node.aging, ProxyAging) for node in scenario.nodes):
        yield _PROXY
    if not isinstance(scenario, DescribedScenario):
        return
    places, air = scenario.places, scenario.fields.ambient
    if any(node.rated_kw for node in scenario.nodes):
        if isinstance(air, int | float):
            yield f"The air is always at {air:g} °C. Colder air would allow more charging."
        elif isinstance(air, tuple):
            yield f"The air is drawn from {span(air)} °C, with no seasons."
    is_street = isinstance(scenario.fields.network, GridFile)
    if scenario.recorded is None and not is_street:
        return  # Nothing in it looks measured.
    drawn = []
    if fleets := [place.evs for place in places if isinstance(place.evs, SyntheticEVs)]:
        energy = span([kwh for evs in fleets for kwh in evs.energy_kwh])
        stay = span([hours for evs in fleets for hours in evs.stay_hours])
        drawn.append(f"the EVs (each wants {energy} kWh in a stay of {stay} h)")
    if any(isinstance(place.evs, RecordedEVs) and place.evs.count for place in places):
        drawn.append("which recorded sessions come on each day")
    if is_street:
        drawn.append("the home of each EV")
    if any(getattr(place.base_load, "scale", 0) for place in places):
        drawn.append("the base load's daily shape" if is_street else "the base load")
    if any(isinstance(place.solar, SyntheticSolar) for place in places):
        drawn += scenario.assumed or ["the sun"]  # With its latitude, if that was not given.
    if not scenario.extent.base_load_kw.any():
        yield "The EVs are the only load. Give `base_load` if anything else draws power here."
    if drawn:
        yield f"Assumed, and not from a file: {listing(drawn)}."
