"""`python -m evtx_bench` is the `evtx-gym` command."""

from evtx_bench.cli import main

if __name__ == "__main__":
    main()
