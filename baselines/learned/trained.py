# FORWARD-FILE
from baselines.learned.model_folder import TrainedAgent  # noqa: F401
