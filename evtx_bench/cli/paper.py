"""`evtx-gym paper`."""

import typer

from evtx_bench.cli.options import Jobs, Out, Overwrite, Seeds


def paper(
    context: typer.Context,
    seeds: Seeds = "0:30",
    out: Out = None,
    jobs: Jobs = "1",
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's case study and check its claims."""
    from evtx_bench.report.run_folder import RunFolder
    from evtx_bench.scoring.seed_lists import parse_seeds
    from evtx_bench.studies.paper.run import run_paper

    run_paper(parse_seeds(seeds), RunFolder("paper", context.obj, out, overwrite), jobs)
