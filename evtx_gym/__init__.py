"""EV charging under distribution transformers. This registers EVTransformer-v0 and EVGrid-v0."""

import gymnasium
import lazy_loader

# The public names are those in __init__.pyi. Each loads on first use, so that an env never waits
# for pandas, which the readers need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

for _name in ("EVTransformer", "EVGrid"):
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"evtx_gym.envs.single:{_name}Env",
        vector_entry_point=f"evtx_gym.envs.vector:{_name}VectorEnv",
        disable_env_checker=True,  # It would warn of every vector reward.
    )
