"""The old hooks of `Noise`, each of which is now a field of `Facts`, or is counted."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import cost, tree
from jaxagd._core.tracing.tally import tally
from jaxagd._released.hooks import added_to, overrides
from jaxagd.noise._base import Facts, Noise
from jaxagd.noise._delayed import Delayed, DelayedState
from jaxagd.noise._sampled import Anchor

# For the hooks that were given no problem, and whose answers do not depend on one.
ANY_PROBLEM = types.SimpleNamespace(
    x0=(),
    args=(np.broadcast_to(0, 2**31),),
    smoothness=1.0,
    geometry=types.SimpleNamespace(norm="l2", squared_dual_norm=tree.squared_norm),
)
# Each hook, with its field of `Facts` and the number of (problem, step) that it takes.
_FACTS = {
    "variance": ("variance", 2),
    "variance_without_probes": ("variance_bound", 2),
    "variance_decay": ("variance_decay", 0),
    "smoothness": ("smoothness", 1),
    "data_share": ("passes", 1),
    "chance_of_exact_gradient": ("anchor_chance", 1),
    "level_relative_to_gradient": ("relative_level", 1),
    "longest_delay_in_calls": ("delay", 0),
    "tail_index_of_error": ("tail_index", 0),
    "allows_probe_gradients": ("allows_probes", None),
}


def _facts_without_hooks(noise: Noise, problem: Any, step: Any) -> Facts:
    defined = (vars(kind).get("facts_for") for kind in type(noise).__mro__)
    return next(f for f in defined if f not in (None, _facts_from_hooks))(noise, problem, step)


def _facts_from_hooks(self: Noise, problem: Any, step: Any = 1) -> Facts:
    def answer(hook: str, count: int | None) -> Any:
        found = getattr(self, hook)
        return found if count is None else found(*(problem, step)[:count])

    own = {
        field: answer(hook, count)
        for hook, (field, count) in _FACTS.items()
        if overrides(type(self), hook)
    }
    usual: dict[str, Any] = {"passes": 1.0} if counts_its_own_passes(self) else {}
    return _facts_without_hooks(self, problem, step)._replace(**usual | own)


def _reading(field: str) -> Callable:
    def hook(self: Noise, problem: Any = ANY_PROBLEM, step: Any = 1) -> Any:
        return getattr(_facts_without_hooks(self, problem, step), field)

    return hook


@added_to(Noise)
class _NoiseHooks:
    def __init_subclass__(cls: Any) -> None:
        super(Noise, cls).__init_subclass__()  # type: ignore[misc]
        if "facts_for" not in vars(cls) and overrides(cls, *_FACTS, "passes_beyond_gradients"):
            cls.facts_for = _facts_from_hooks

    variance = functools.wraps(Noise.variance)(_reading("variance"))
    variance_decay = _reading("variance_decay")
    smoothness = _reading("smoothness")
    chance_of_exact_gradient = _reading("anchor_chance")
    level_relative_to_gradient = _reading("relative_level")
    longest_delay_in_calls = _reading("delay")
    tail_index_of_error = _reading("tail_index")
    allows_probe_gradients = property(_reading("allows_probes"))

    def variance_without_probes(self: Any, problem: Any, step: Any) -> Any:
        bound = _facts_without_hooks(self, problem, step).variance_bound
        return self.variance(problem, step) if bound is None else bound

    def data_share(self: Any, problem: Any) -> float:
        if (stated := _facts_without_hooks(self, problem, 1).passes) is not None:
            return stated

        def start(key: jax.Array) -> tuple:
            return self.draw(key, problem), self.initial_noise_state(key, problem)

        def gradient(sample: Any, state: Any) -> Any:
            counting = cost.metered(problem)[0]
            return self.gradient_with_noise_state(counting, problem.x0, sample, jnp.int32(1), state)

        price = tally(gradient, *jax.eval_shape(lambda: start(jax.random.key(0)))).fixed
        return cost.Price(*price).passes or 1.0

    def passes_beyond_gradients(self: Any, state: Any) -> Any:
        if isinstance(state, DelayedState):
            return self.inner.passes_beyond_gradients(state.inner)
        return state.count if isinstance(state, Anchor) else None


def counts_its_own_passes(noise: Noise) -> bool:
    """Whether `passes_beyond_gradients` stands for what the model does outside its gradients."""
    if overrides(type(noise), "passes_beyond_gradients"):
        return True
    return isinstance(noise, Delayed) and counts_its_own_passes(noise.inner)
