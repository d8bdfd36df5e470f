"""Time and gradient calls to a gap of 1e-8, beside jaxopt. Neither is told the smoothness."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import markdown, publish, race, standardised, table

import jaxagd as ja

with warnings.catch_warnings(action="ignore"):  # It warns that it is no longer maintained.
    import jaxopt

GAP = 1e-8


def _jaxagd(fun, geometry, steps, weight, x0, data):
    solution = ja.solve(ja.Problem(fun, x0, args=data, geometry=geometry(weight)), steps=steps)
    return solution.value, solution.gradient_calls


def _jaxopt(fun, geometry, steps, weight, x0, data):
    if geometry is ja.geometry.l1_penalty:
        solver = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, maxiter=steps, tol=0)
    else:
        solver = jaxopt.ProjectedGradient(
            fun, jaxopt.projection.projection_l1_ball, maxiter=steps, tol=0
        )
    x, state = solver.run(x0, weight, *data)
    return fun(x, *data) + geometry(weight).penalty(x), state.iter_num  # one gradient each


def _compare(loss, X, y, geometry, weights) -> list[str]:
    """Each solver gets the fewest steps (within 5%) that bring every problem inside the gap."""
    problems = [loss(X, y, geometry=geometry(weight)) for weight in weights]
    optimal = np.array([problem.optimal_value for problem in problems])
    fun, x0, data = problems[0].fun, problems[0].x0, problems[0].args
    calls, entrants = {}, {}
    for name, solver in {"jaxagd": _jaxagd, "jaxopt": _jaxopt}.items():

        def compiled(steps, solver=solver):
            run = functools.partial(solver, fun, geometry, steps)
            if len(weights) == 1:
                return functools.partial(jax.jit(run), weights[0], x0, data)
            return functools.partial(
                jax.jit(jax.vmap(run, (0, None, None))), jnp.array(weights), x0, data
            )

        low, high = 0, 64
        while np.max(compiled(high)()[0] - optimal) > GAP:
            low, high = high, 4 * high
        while high - low > max(1, high // 20):
            middle = (low + high) // 2
            low, high = (
                (middle, high) if np.max(compiled(middle)()[0] - optimal) > GAP else (low, middle)
            )
        entrants[name] = compiled(high)
        calls[name] = np.mean(entrants[name]()[1])
    times = race(entrants, repeats=7)
    return [
        " / ".join(f"{float(f'{1e3 * taken:.3g}'):g}" for taken in times.values()),
        f"{times['jaxopt'] / times['jaxagd']:.1f}×",
        f"{calls['jaxagd']:.0f} / {calls['jaxopt']:.0f}",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    squares, logistic = ja.problems.least_squares, ja.problems.logistic
    penalty, ball = ja.geometry.l1_penalty, ja.geometry.l1_ball
    housing, heart, eeg = table("housing_scale"), table("heart_scale"), ja.data.eeg()
    wine = table("winequality-red.csv")
    cases = {
        "housing, lasso": (squares, *housing[:2], penalty, [0.05]),
        "heart, l1 logistic": (logistic, *heart[:2], penalty, [0.01]),
        "EEG, l1 ball": (squares, *eeg[:2], ball, [1.0]),
        "housing, 100 penalties": (squares, *housing[:2], penalty, np.geomspace(1e-3, 10, 100)),
        "wine, 100 radii": (
            squares,
            standardised(wine.X),
            wine.y - wine.y.mean(),
            ball,
            np.linspace(0.01, 1.2, 100),
        ),
    }
    rows = [[name, *_compare(*case)] for name, case in cases.items()]
    header = ["Problem", "ms, jaxagd / jaxopt", "Speed-up", "Gradient calls, jaxagd / jaxopt"]
    publish("reference/performance.md", "solver", markdown(header, rows))


if __name__ == "__main__":
    main()
