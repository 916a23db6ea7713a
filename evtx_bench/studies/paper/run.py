"""The case study from start to end."""

import sys
from collections.abc import Sequence

import pandas as pd

from evtx_bench.output.reports.comparison import comparison_sections, headlines
from evtx_bench.output.reports.page import Section, figure_bytes, write_report
from evtx_bench.output.run_folder import RESULTS, SUMMARY, RunFolder
from evtx_bench.output.tables import Table
from evtx_bench.output.terminal import print_table
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.paper import claims
from evtx_bench.studies.paper.figures import exhibits
from evtx_bench.studies.paper.study import PENALTY_SCALES, run_study
from evtx_gym import InputError

_SYMBOLS = {claims.HOLDS: "●", claims.PARTLY: "◐", claims.FAILS: "○", claims.NOT_APPLICABLE: "·"}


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
        answer = [_tally(ours), *headlines(summary)]
        print("Drawing the figures.", file=sys.stderr)

        shown = exhibits(study, seeds)
        for exhibit in shown:
            folder.write_csv(f"{exhibit.name}.csv", exhibit.table)
            for kind in ("png", "pdf"):
                folder.write(f"{exhibit.name}.{kind}", figure_bytes(exhibit.figure, kind))
        leaderboard, *details = comparison_sections(results, summary, study.matches)
        figures = [(exhibit.description, exhibit.figure) for exhibit in shown]
        sections = [
            leaderboard,
            Section("The paper's claims", [claims.METHOD], [*claim_tables, sensitivity]),
            Section("Figures", ["Bars and bands are 95% intervals of the mean."], figures=figures),
        ]
        write_report(folder, "The paper's case study", answer, sections + details)
        for table in (*claim_tables, sensitivity):
            print_table(table)
        print("", answer[0], sep="\n")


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
    counts = verdicts["verdict"].value_counts()
    holds, partly, fails = (counts.get(v, 0) for v in (claims.HOLDS, claims.PARTLY, claims.FAILS))
    return (
        f"Checked scenario by scenario, the paper's claims hold in {holds} of "
        f"{holds + partly + fails} cases, partly in {partly}, and not in {fails}."
    )
