"""The module names that Stable-Baselines3 zips of releases up to 0.3.0 hold.

`PPO.load` imports `baselines.ppo.policy` or `baselines.ppo.grid.policy`. Python imports this parent
first, and then finds those names in `sys.modules`, as it does `os.path`.
"""

import sys

from baselines.learned import grid_policy, set_policy

sys.modules["baselines.ppo.policy"] = set_policy
sys.modules["baselines.ppo.grid"] = sys.modules["baselines.ppo.grid.policy"] = grid_policy
