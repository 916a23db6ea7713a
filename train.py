"""Train PPO and compare it with the baselines. This is `evtx-gym train`; see --help."""

import sys

from evtx_bench.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
