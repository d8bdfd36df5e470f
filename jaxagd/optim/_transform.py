"""The driver that turns any method into an optax transformation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.variance import VarianceEstimate, is_probe
from jaxagd._run.adapter import stated_variance
from jaxagd._run.algorithm import Algorithm
from jaxagd._run.bind import method_of_optimizer
from jaxagd.geometry._base import Geometry, or_euclidean
from jaxagd.noise._additive import Gaussian
from jaxagd.noise._base import Facts, Objective
from jaxagd.optim._follow import followed, unresisted
from jaxagd.optim._leaves import gradient_like, trained, widened


class Probe(NamedTuple):
    """Estimating the variance: the parameters wait for a second gradient at the same point."""

    estimate: VarianceEstimate
    first_gradient: PyTree
    is_waiting: Array


class State(NamedTuple):
    """The state of every transformation here. `optax.tree.get(state, "State")` finds it.

    Attributes:
        count: Calls of `update`. Schedules are read at this count.
        iteration: Finished steps of the method.
        stage: Slow-downs so far: 0, 1 or 2.
        weight: a_k of the next step (θ_k for μAGD+).
        phase: Which of the step's gradients comes next.
        method: The method's own state.
        probe: The variance estimate, where one is needed.
    """

    count: Array  # type: ignore[assignment]
    iteration: Array
    stage: Array
    weight: Array
    phase: Array
    method: Any
    probe: Probe | None


class _Gradients(Gaussian):
    """What an optimizer assumes of its gradients: additive noise, of a level that it may know."""

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        known = None if self.level is None else super().facts_for(problem).variance
        return Facts(problem.smoothness, known, is_additive=True)


@dataclasses.dataclass(frozen=True)
class _Unseen:
    """What an optimizer knows of its problem."""

    x0: PyTree
    geometry: Geometry
    smoothness: Any
    strong_convexity: Any
    args: tuple = ()

    def _refuse(self, *_: Any) -> Any:
        raise TypeError(
            "An optax transformation is only handed gradients, so a method cannot evaluate the "
            "problem, in prepared_for_problem or bound_to_run either. Run it with solve or stepper."
        )

    value = loss = gradient = rows = _refuse


@dataclasses.dataclass(frozen=True, eq=False)
class _Driver:
    method: Method
    learning_rate: optax.ScalarOrSchedule
    geometry: Geometry
    noise_std: Any
    strong_convexity: Any
    steps: Any

    def _parts(self, x: PyTree, count: Array) -> tuple[Array, Any, _Gradients]:
        rate = self.learning_rate(count) if callable(self.learning_rate) else self.learning_rate
        numbers = (self.geometry, rate, self.strong_convexity, self.noise_std)
        geometry, rate, mu, std = tree.cast_numbers(numbers, tree.dtype(x))
        rate = jnp.asarray(rate)
        return rate, _Unseen(x, geometry, tree.ratio(1, rate), mu), _Gradients(std)

    def bound(self, x: PyTree, count: Array) -> "_Driver":
        """With the rule that a run would take."""
        _, problem, noise = self._parts(x, count)
        return dataclasses.replace(self, method=method_of_optimizer(self.method, problem, noise))

    def setting(self, x: PyTree, count: Array, probe: Probe | None) -> Setting:
        rate, problem, noise = self._parts(x, count)
        stated = stated_variance(self.method, noise.facts_for(problem))
        variance = probe.estimate.value if probe else stated
        return Setting(
            problem.geometry, rate, problem.strong_convexity, variance, horizon=self.steps
        )

    def init(self, params: PyTree) -> State:
        x = widened(params)
        return self.bound(x, jnp.int32(0))._init(x)

    def _init(self, x: PyTree) -> State:
        zero = jnp.int32(0)
        setting, probe = self.setting(x, zero, None), None
        if self.method.needs_variance and setting.variance is None:
            probe = Probe(
                VarianceEstimate.empty(tree.dtype(x)), tree.zeros_like(x), jnp.asarray(False)
            )
            setting = self.setting(x, zero, probe)
        inner = self.method.init(setting.geometry.start(x) if jax.tree.leaves(x) else x, setting)
        state = State(zero, zero, zero, self.method.weight(inner, setting), zero, inner, probe)
        # Buffers shared with the parameters, or with each other, could not be donated.
        return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)

    def update(
        self, updates: PyTree, state: State, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, State]:
        if params is None:
            raise ValueError(
                "jaxagd's optimizers need the current parameters: call "
                "optimizer.update(grads, state, params)."
            )
        driver = self.bound(state.method.y, state.count)
        return driver._update(updates, state, trained(params, like=state.method.y))

    def _update(self, updates: PyTree, state: State, params: PyTree) -> tuple[PyTree, State]:
        gradient = gradient_like(updates, state.method.y)
        setting = self.setting(gradient, state.count, state.probe)
        state, drift = self._followed(state, params, setting)
        gradient = gradient if drift is None else unresisted(gradient, drift, setting.step_size)
        if state.probe is None:
            moves, new = self._step(gradient, state, params)
        else:
            probing = (state.phase == 0) & is_probe(optax.safe_increment(state.iteration))
            waits = probing & ~state.probe.is_waiting
            moves, new = lax.cond(waits, self._wait, self._resume, gradient, state, params)
        new = jax.tree.map(tree.like, new, state)
        if not (isinstance(self.learning_rate, float) and self.learning_rate > 0):
            moves, new = tree.where(
                setting.step_size == 0, (tree.zeros_like(moves), state), (moves, new)
            )
        moves = trained(jax.tree.map(tree.like, moves, params), like=updates)
        return moves, new._replace(count=optax.safe_increment(state.count))

    def _query(self, inner: Any, setting: Setting, phase: Array) -> PyTree:
        query = self.method.query(inner, setting, 0)
        for index in range(1, self.method.phases):
            query = tree.where(phase == index, self.method.query(inner, setting, index), query)
        return query

    def _followed(self, state: State, params: PyTree, setting: Setting) -> tuple[State, PyTree]:
        if not jax.tree.leaves(params):
            return state, None
        query = self._query(state.method, setting, state.phase)
        # An injected learning rate may have moved the query since the parameters were sent to it.
        trusted = jnp.isclose(self.method.weight(state.method, setting), state.weight, 1e-6, 0)
        inner, drift = followed(self.method, state.method, params, query, setting, trusted)
        return state._replace(method=inner), drift

    def _wait(self, gradient: PyTree, state: State, params: PyTree) -> tuple[PyTree, State]:
        assert state.probe is not None
        probe = Probe(state.probe.estimate, gradient, jnp.asarray(True))
        return tree.zeros_like(gradient), state._replace(probe=probe)

    def _resume(self, gradient: PyTree, state: State, params: PyTree) -> tuple[PyTree, State]:
        assert state.probe is not None
        estimate, first, was_waiting = state.probe
        estimate, gradient = lax.cond(
            was_waiting,
            lambda: (estimate.observe(self.geometry, first, gradient), first),
            lambda: (estimate, gradient),
        )
        return self._step(
            gradient, state._replace(probe=Probe(estimate, first, jnp.asarray(False))), params
        )

    def _step(self, gradient: PyTree, state: State, params: PyTree) -> tuple[PyTree, State]:
        method = self.method
        setting = self.setting(gradient, state.count, state.probe)
        upcoming = self.setting(gradient, optax.safe_increment(state.count), state.probe)

        def located(param: Array, query: Array) -> Array:
            # Reading the query from the parameters saves a pass, unless they have rounded it.
            return param if jnp.result_type(param) == query.dtype else query

        # Selecting each phase in turn, the last first, lets XLA update the state in place, where
        # lax.switch would copy it. Reading y keeps its buffer available for donation.
        inner = state.method
        for index in reversed(range(method.phases)):
            x = jax.tree.map(located, params, method.query(inner, setting, index))
            x = tree.where(state.phase == index, x, inner.y)
            stepped = method.update(inner, x, gradient, setting, index)
            inner = (
                tree.where(state.phase == index, stepped, inner) if method.phases > 1 else stepped
            )
        phase = (state.phase + 1) % method.phases
        query = self._query(inner, upcoming, phase)
        # Aiming at the query point, kept in at least float32, undoes rounding of the parameters.
        return tree.add_scaled(query, -1, widened(params)), state._replace(
            iteration=jnp.where(phase == 0, optax.safe_increment(state.iteration), state.iteration),
            stage=jnp.sum(method.restart_steps(inner) > 0, dtype=jnp.int32),
            weight=tree.like(method.weight(inner, upcoming), state.weight),
            phase=phase,
            method=inner,
        )


def from_method(
    method: Method,
    learning_rate: optax.ScalarOrSchedule,
    *,
    noise_std: Scalar | None = None,
    geometry: Geometry | None = None,
    strong_convexity: Scalar = 0.0,
    steps: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Any `jaxagd.Method`, your own included, as an optax transformation.

    Args:
        method: The update rule.
        learning_rate: 1/L, as a number or a schedule.
        noise_std: The standard deviation of the noise in each coordinate of a gradient. If it is
            None and the method needs it, it is estimated: about twice per doubling of the step
            count, `update` returns zeros and compares two gradients at the same point.
        geometry: A constraint or penalty on all the parameters, taken as one vector. Start from
            feasible parameters, since the first gradient is taken wherever they are.
        strong_convexity: μ, for a method that uses it.
        steps: The planned number of steps, for a method that uses it.

    >>> optimizer = from_method(ja.gd(), 0.1, geometry=ja.geometry.box(0, 1))
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, _ = optimizer.update(jnp.array([1.0, 100.0]), optimizer.init(params), params)
    >>> optax.apply_updates(params, updates).round(4).tolist()
    [0.4, 0.0]
    """
    if isinstance(method, Algorithm):
        raise TypeError(
            "An algorithm asks for its own gradients, so it cannot be an optax transformation. "
            "Write it as a subclass of jaxagd.Method, or run it with stepper."
        )
    checks.instance("method", method, Method, "jaxagd.agd_plus()")
    if not callable(learning_rate):
        learning_rate = checks.non_negative("learning_rate", learning_rate)
    if noise_std is not None:
        noise_std = checks.non_negative("noise_std", noise_std)
    known_steps = None if steps is None or tree.is_traced(steps) else checks.count("steps", steps)
    geometry = or_euclidean(geometry)
    strong_convexity = checks.non_negative("strong_convexity", strong_convexity)
    method.check(geometry, strong_convexity, known_steps)
    driver = _Driver(
        method, learning_rate, geometry, noise_std, strong_convexity, known_steps or steps
    )
    return optax.GradientTransformationExtraArgs(driver.init, driver.update)
