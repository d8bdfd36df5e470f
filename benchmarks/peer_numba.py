"""AGD+ with two restarts on the cycle, written by hand for Numba."""

import numba
import numpy as np


@numba.njit(parallel=True, fastmath=True)
def sweep(levels, runs, steps, n):
    """Values [level, run, step]. The levels share their noise."""
    values = np.empty((len(levels), runs, steps), levels.dtype)
    for run in numba.prange(runs):
        np.random.seed(run)  # noqa: NPY002
        noise = np.random.standard_normal((steps, n)).astype(np.float32)  # noqa: NPY002
        for level in range(len(levels)):
            _run(levels[level], noise, values[level, run])
    return values


@numba.njit(fastmath=True)
def _run(std, noise, values):
    n = noise.shape[1]
    y, v, z = np.zeros(n, values.dtype), np.zeros(n, values.dtype), np.zeros(n, values.dtype)
    x = np.zeros(n + 2, values.dtype)
    count, stage, total, noise_sum = 0, 0, 0.0, 0.0
    for step in range(len(values)):
        count += 1
        a = (count + 1) / 2 if stage == 0 else 1.0 if stage == 1 else count**-0.5
        total += a
        share = a / total
        for i in range(n):
            x[i + 1] = y[i] + share * (v[i] - y[i])
        x[0], x[n + 1] = x[n] + 1, x[1] - 1
        energy = 0.0
        for i in range(n):
            weighted = a * (2 * x[i + 1] - x[i] - x[i + 2] + std * noise[step, i])
            z[i] += weighted
            v[i] -= weighted / 4
            y[i] += share * (v[i] - y[i])
            energy += z[i] * z[i]
        squares = (y[0] - y[n - 1]) ** 2
        for i in range(1, n):
            squares += (y[i] - y[i - 1]) ** 2
        values[step] = squares / 2 - y[0] + y[n - 1]
        noise_sum += a * a * n * std * std
        if stage < 2 and noise_sum > 0 and energy <= noise_sum:
            count, stage, total, noise_sum = 0, stage + 1, 0.0, 0.0
            v[:], z[:] = y, 0
