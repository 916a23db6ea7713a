"""The case study from start to end."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from evtx_bench.report.reports.comparison import comparison_sections
from evtx_bench.report.reports.page import Section, figure_bytes, write_report
from evtx_bench.report.run_folder import RESULTS, SUMMARY, RunFolder
from evtx_bench.report.standings import verdicts as sentences
from evtx_bench.report.standings.standing import standings_of
from evtx_bench.report.tables import Table
from evtx_bench.report.terminal import print_table
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.paper import claims
from evtx_bench.studies.paper.figures import exhibits
from evtx_bench.studies.paper.study import PENALTY_SCALES, run_study
from evtx_gym import InputError

_SYMBOLS = {
    claims.HOLDS: "●",
    claims.PARTLY: "◐",
    claims.INCONCLUSIVE: "?",
    claims.FAILS: "○",
    claims.NOT_APPLICABLE: "·",
}
_ABOUT = (
    "The paper is B Hari Kiran Reddy's “Deadline-Aware Electric Vehicles Charging with "
    "Distribution Transformer Overload Mitigation”. EVs share one transformer, and charging them "
    "is weighed against its aging. We play its study, and test what it claims."
)
_TERMS = (
    ("S1 to S4", "Its scenarios, from a light load to a congested one with critical EVs."),
    ("Offline", "The cheapest schedule, with the whole day known in advance: agent optimum."),
    ("Online", "The paper's rule, which sees only the present: agent urgency."),
    (
        "Aging proxy",
        "What the paper calls aging: (load / rating) to the power α, times the hours. It is a "
        "score, and not the insulation life lost, which depends on heat.",
    ),
    ("α", "The proxy's exponent, 2 unless stated. A larger one punishes peaks more."),
    ("π", "An EV's penalty for getting no energy. The paper gives no value, so ours is a choice."),
)
_LIMIT = (
    "These claims are about the paper's aging proxy, which counts load and not heat. The "
    "leaderboards below give the service and the life lost beside each cost."
)


def run_paper(seeds: Sequence[int], folder: RunFolder, jobs: str) -> None:
    """Play the study, check the claims, and write the figures, their numbers and the report."""
    if len(seeds) < 2:
        raise InputError("The verdicts rest on intervals, which need two seeds or more.")
    with workers(jobs) as pool, folder.running({"seeds": list(seeds)}):
        study = run_study(seeds, pool)
        results = study.as_published()
        summary = summarize(results)
        verdicts = pd.concat(claims.verdicts(study, scale) for scale in PENALTY_SCALES)
        for name, table in ((RESULTS, results), (SUMMARY, summary), ("claims.csv", verdicts)):
            folder.write_csv(name, table)

        ours = verdicts[verdicts["penalty_scale"] == 1]
        claim_tables, sensitivity = _claim_tables(ours), _sensitivity(verdicts)
        standings = standings_of(study.matches, results, summary)
        print("Drawing the figures.", file=sys.stderr)

        shown = exhibits(study, seeds)
        for exhibit in shown:
            folder.write_csv(f"{exhibit.name}.csv", exhibit.table)
            for kind in ("png", "pdf"):
                folder.write(f"{exhibit.name}.{kind}", figure_bytes(exhibit.figure, kind))
        leaderboard, *details = comparison_sections(standings)
        figures = [(exhibit.description, exhibit.figure) for exhibit in shown]
        outcomes = sentences.answer(standings)
        sections = [
            Section("What is checked", [_ABOUT], terms=_TERMS),
            Section("The paper's claims", [claims.METHOD], [*claim_tables, sensitivity]),
            Section("Figures", ["Bars and bands are 95% intervals of the mean."], figures=figures),
            replace(leaderboard, text=[*leaderboard.text, *outcomes]),
        ]
        answer = [_tally(ours), *_exceptions(ours), _LIMIT]
        write_report(folder, "The paper's case study", answer, sections + details)
        for table in (*claim_tables, sensitivity):
            print_table(table)
        print("", *answer, sep="\n")


def _claim_tables(verdicts: pd.DataFrame) -> list[Table]:
    applicable = verdicts[verdicts["verdict"] != claims.NOT_APPLICABLE]
    columns = ["scenario", "verdict", "evidence"]
    return [
        Table(f"{number}. {statement}", columns, rows[columns].to_numpy().tolist(), text_columns=3)
        for (number, statement), rows in applicable.groupby(["claim", "statement"])
    ]


def _sensitivity(verdicts: pd.DataFrame) -> Table:
    symbols = verdicts.assign(symbol=verdicts["verdict"].map(_SYMBOLS))
    grid = symbols.groupby(["claim", "penalty_scale"])["symbol"].agg("".join).unstack()
    key = ", ".join(f"{symbol} {verdict}" for verdict, symbol in _SYMBOLS.items())
    return Table(
        "The verdicts when every π is scaled",
        ["claim", *(f"×{scale:g}" for scale in grid.columns)],
        [[str(claim), *row] for claim, row in grid.iterrows()],
        f"Each cell is S1 to S4: {key}.",
    )


def _tally(verdicts: pd.DataFrame) -> str:
    counts = Counter(verdicts["verdict"])
    return (
        f"Checked scenario by scenario, the paper's claims hold in {counts[claims.HOLDS]} of "
        f"{counts.total() - counts[claims.NOT_APPLICABLE]} cases, and partly in "
        f"{counts[claims.PARTLY]}. They do not hold in {counts[claims.FAILS]}, and are "
        f"inconclusive in {counts[claims.INCONCLUSIVE]}."
    )


def _exceptions(verdicts: pd.DataFrame) -> list[str]:
    chosen = verdicts[verdicts["verdict"].isin([claims.FAILS, claims.INCONCLUSIVE])]
    return [
        f"{verdict.capitalize()} in {', '.join(rows['scenario'])}: “{statement}”."
        for (verdict, statement), rows in chosen.groupby(["verdict", "statement"])
    ]
