"""For tests of what reports say."""

from evtx_bench import summarize
from evtx_bench.report.standings.standing import standings_of
from evtx_bench.scoring import measures
from evtx_bench.scoring.comparison import pair_up
from evtx_bench.scoring.contenders import contender
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.parallel import workers
from evtx_gym import load_scenario


def standing(scenario, seeds=(0, 1), **own):
    agents = [contender(name, agent) for name, agent in {"urgency": "urgency", **own}.items()]
    matches = pair_up([load_scenario(scenario)], agents)
    with workers(1) as pool:
        results, nodes = measures.split_off_nodes(score(matches, seeds, pool))
    return standings_of(matches, results, summarize(results), nodes)[0]


def cells(table, agent):
    """An agent's row, by heading."""
    return next(dict(zip(table.header, row, strict=True)) for row in table.rows if row[0] == agent)
