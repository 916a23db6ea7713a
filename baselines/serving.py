# FORWARD-FILE
from baselines.agent import observed_nodes as nodes_now  # noqa: F401
