"""One linear policy that every charger runs by itself, on its local view."""

import numpy as np

from baselines.learned.grid.features import checked
from baselines.learned.linear import LinearPolicy, Seen, outputs
from evtx_gym.envs.multi_agent.local import LOCAL, local_views
from evtx_gym.problem.observations.grid_layout import SLOT
from evtx_gym.support.arrays import Array

_FEATURES = 33
_PU = 0.03  # About how far EVs move the voltage.


class LocalPolicy(LinearPolicy):
    """It never gives, and leaves storage idle."""

    def __init__(self) -> None:
        super().__init__(_FEATURES, [-0.4])

    def act(self, observations: Array, weights: Array) -> tuple[Array, Seen]:
        seen, shape = checked(observations)
        rows, slots = SLOT.read(shape.split(seen)[2], "connected").nonzero()
        actions = np.full((len(seen), shape.slots), -1, np.float32)
        actions[rows, slots], used = self.decide(
            local_views(seen, shape, rows, slots), rows, weights
        )
        return actions, used

    def decide(self, views: Array, rows: Array, weights: Array) -> tuple[Array, Seen]:
        """Each view's action, under the weights of its row."""
        wants = (LOCAL.read(views, "energy_left_kwh") > 0) & (LOCAL.read(views, "stationary") == 0)
        sums, features = outputs(_features(views[wants]), rows[wants], weights)
        max_kw, discharge_kw = LOCAL.read(views, "max_kw"), LOCAL.read(views, "discharge_kw")
        power_kw = np.zeros(len(views))
        power_kw[wants] = np.clip((sums[:, 0] + 1) / 2, 0, 1) * max_kw[wants]
        actions = 2 * (power_kw + discharge_kw) / np.maximum(max_kw + discharge_kw, 1e-9) - 1
        return actions, Seen(rows[wants], features, np.ones((len(sums), 1), bool))


def _features(views: Array) -> Array:
    """Saved models depend on these and their order."""
    own = {name: LOCAL.read(views, name) for name in LOCAL.length}
    hours, max_kw = own["step_hours"], np.maximum(own["max_kw"], 1e-9)
    need, connected = own["energy_left_kwh"] / max_kw, own["hours_connected"]
    stay = np.clip(own["hours_left"], hours, own["hours_to_end"])
    urgency = np.log(need / stay + 0.05).clip(max=1) + 1
    lacking = own["energy_left_kwh"] / own["energy_kwh"]

    prices = views[:, LOCAL.size :]
    is_ahead = np.arange(prices.shape[1]) * hours[:, None] < stay[:, None]
    savings = (
        (prices[:, :1] - prices) * is_ahead / np.maximum(own["penalty_per_kwh"], 1e-9)[:, None]
    )
    saving = np.minimum(10 * savings.max(axis=1), 3)
    waits = np.log1p(np.minimum((savings > 0.005).sum(axis=1) * hours / need, 8))

    margin = np.clip((own["voltage_pu"] - own["min_pu"]) / _PU, -1, 3)
    last = own["last_kw"] / max_kw
    sine, cosine = own["clock_sin"], own["clock_cos"]
    factors = (saving, urgency, last, np.sqrt(need), cosine)
    return np.column_stack(
        [
            *factors,
            *(
                2 * lacking - 1,
                np.log(stay / 4),
                connected / 4 - 1,
                np.maximum(connected / 3 - 2, 0),
            ),
            *(waits, np.minimum(5 * saving, 1), waits * saving),
            *(sine, 2 * sine * cosine, cosine**2 - sine**2),
            *(
                margin - 1,
                np.maximum(0.5 - margin, 0) * 3,
                np.maximum(1 - margin, 0),
                (margin > 0) * (last == 0),
            ),
            *(factor * (margin - 1) for factor in factors),
            *(factor * saving for factor in (urgency, last, np.sqrt(need), connected / 4)),
            *(factor * last for factor in (urgency, np.sqrt(need), np.maximum(1 - margin, 0))),
            *(np.maximum(urgency, 0), np.minimum(need, 0.5) * 4 - 2),
        ]
    ).astype(np.float32)
