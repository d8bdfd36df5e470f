"""The methods as optax transformations.

The parameters hold the point at which the next gradient is wanted. The answer, which is what to
evaluate and to save, is `eval_params(state, params)`.

>>> optimizer = ja.optim.agd_plus(learning_rate=0.5)
>>> params = jnp.zeros(2)
>>> state = optimizer.init(params)
>>> for _ in range(30):
...     updates, state = optimizer.update(params - 3, state, params)
...     params = optax.apply_updates(params, updates)
>>> ja.optim.eval_params(state, params).round(2).tolist()
[3.0, 3.0]
"""

from jaxagd._run.eval_params import eval_params
from jaxagd.optim._aliases import agd, agd_plus, auto, axgd, mu_agd_plus, to_agd_plus
from jaxagd.optim._transform import State, from_method

__all__ = [
    "State",
    "agd",
    "agd_plus",
    "auto",
    "axgd",
    "eval_params",
    "from_method",
    "mu_agd_plus",
    "to_agd_plus",
]
