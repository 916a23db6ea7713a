"""`evtx-gym paper`."""

import typer

from evtx_bench.commands.options import Jobs, Out, Overwrite, Seeds


def paper(
    context: typer.Context,
    seeds: Seeds = "0:30",
    out: Out = None,
    jobs: Jobs = "1",
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's case study and check its claims."""
    from evtx_bench.paper.run import run_paper
    from evtx_bench.run_folder import RunFolder
    from evtx_bench.seed_lists import parse_seeds

    run_paper(parse_seeds(seeds), RunFolder("paper", context.obj, out, overwrite), jobs)
