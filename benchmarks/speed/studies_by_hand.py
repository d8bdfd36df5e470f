"""The gallery's studies as a researcher writes them, with `jit(vmap(scan))` and no jaxagd.

Each takes the names that its page defined, and a `scale` that multiplies the steps. It returns a
call that gives [experiment, run, record].
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np


def over(function, runs, *axes):
    """`function(*values, key)` for each combination and run, with the run innermost."""
    for place in reversed(range(len(axes) + 1)):
        function = jax.vmap(function, [0 if i == place else None for i in range(len(axes) + 1)])
    compiled, axes = jax.jit(function), [jnp.asarray(axis) for axis in axes]
    return lambda *rest: compiled(*axes, jax.random.split(jax.random.key(0), runs))


def recorded(step, value, state, inputs, records):
    def block(state, inputs):
        state = jax.lax.scan(lambda *a: (step(*a), None), state, inputs)[0]
        return state, value(state)

    inputs = jax.tree.map(lambda a: a.reshape(records, -1, *a.shape[1:]), inputs)
    return jax.lax.scan(block, state, inputs)[1]


def block_length(scale):
    """Blocks of draws run faster, but take longer to compile, which is most of a short run."""
    return 100 if scale > 1 else 1


def in_blocks(draw, step, value, state, inputs, records, longest):
    """`recorded`, where `draw(input)` is computed beforehand, for a block of steps at a time."""
    length = math.gcd(len(inputs) // records, longest)
    if length == 1:
        return recorded(lambda s, i: step(s, draw(i)), value, state, inputs, records)

    def block(state, inputs):
        return jax.lax.scan(lambda *a: (step(*a), None), state, jax.vmap(draw)(inputs))[0]

    return recorded(block, value, state, inputs.reshape(-1, length), records)


def stacked(calls, axis=0):
    return lambda: np.stack([call() for call in calls], axis)


def federated(page, scale):
    X, y = jnp.float32(page["X"]), jnp.float32(page["y"])

    def loss(w, X, y):
        return jnp.mean((X @ w - y) ** 2) / 2

    def run(K, corrects, rate, key):
        def client(x, who, batches, shift):
            def local(w, rows):
                return w - rate * (jax.grad(loss)(w, X[who, rows], y[who, rows]) + shift), None

            return jax.lax.scan(local, x, batches)[0]

        def draw(key):
            a, b = jax.random.split(key)
            return jax.random.permutation(a, 20)[:5], jax.random.randint(b, (5, K, 4), 0, 40)

        def round_(state, drawn):
            (x, drifts), (who, rows) = state, drawn
            shifts = corrects * (drifts.mean(0) - drifts[who])
            ends = jax.vmap(client, (None, 0, 0, 0))(x, who, rows, shifts)
            return ends.mean(0), drifts.at[who].set((x - ends) / (K * rate) - shifts)

        start = jnp.zeros(10), jnp.zeros((20, 10))
        keys = jax.random.split(key, 200 * scale)
        return in_blocks(
            draw, round_, lambda s: loss(s[0], X, y), start, keys, 10, block_length(scale)
        )

    axes = page["axes"]
    return stacked(
        [over(functools.partial(run, K), 32, [0.0, 1.0], axes["rate"]) for K in axes["K"]]
    )


def variance_reduction(page, scale):
    X, N, B = jnp.float32(page["X"]), page["N"], page["B"]
    y = jnp.where(page["y"] == page["y"].max(), 1.0, -1.0)

    def loss(w, rows=slice(None)):
        return jax.nn.softplus(-y[rows] * (X[rows] @ w)).mean() + 1e-2 * w @ w / 2

    g = jax.grad(loss)

    def saga(w, memory, rows, coin):
        """By hand, a linear model's table needs only one number for each row."""
        (table, mean), new = memory, -y[rows] * jax.nn.sigmoid(-y[rows] * (X[rows] @ w))
        change = (new - table[rows]) @ X[rows]
        return change / B + mean + 1e-2 * w, (table.at[rows].set(new), mean + change / N)

    def page_(w, memory, rows, coin):
        v = jax.lax.cond(coin, lambda: g(w), lambda: g(w, rows) + memory[1] - g(memory[0], rows))
        return v, (w, v)

    def storm(w, memory, rows, coin):
        v = g(w, rows) + 0.9 * (memory[1] - g(memory[0], rows))
        return v, (w, v)

    def svrg(w, memory, rows, coin):
        anchor, full = jax.lax.cond(coin, lambda: (w, g(w)), lambda: memory)
        return g(w, rows) - g(anchor, rows) + full, (anchor, full)

    def run(method, key, rate):
        def draw(key):
            a, b = jax.random.split(key)
            rows = jax.random.randint(a, (B,), 0, N // B) * B + jnp.arange(B)
            return rows, jax.random.uniform(b) < B / N

        def step(state, drawn):
            v, memory = method(*state, *drawn)
            return state[0] - rate * v, memory

        w = jnp.zeros(X.shape[1])
        start = w, (jnp.zeros(N), w) if method is saga else (w, g(w))
        keys = jax.random.split(key, 1000 * scale)
        return in_blocks(draw, step, lambda s: loss(s[0]), start, keys, 10, block_length(scale))

    def runs(method):
        """One run after another, since under vmap a branch would compute both sides."""
        rates, keys = jnp.array(page["axes"]["rate"]), jax.random.split(jax.random.key(0), 16)
        each = jax.vmap(functools.partial(run, method), (None, 0))
        return jax.lax.map(lambda key: each(key, rates), keys).swapaxes(0, 1)

    return stacked([jax.jit(functools.partial(runs, m)) for m in (saga, page_, storm, svrg)])


def clipping(page, scale):
    H = page["H"]

    def run(rate, clip, key):
        def draw(key):
            u, v = 1 - jax.random.uniform(key, (2, 10))  # jax.random.t is far slower.
            return 0.3 * jnp.sqrt(1.5 * (u ** (-4 / 3) - 1)) * jnp.cos(2 * jnp.pi * v)

        def step(x, error):
            g = H * x + error
            return x - rate * g * jnp.minimum(1, clip / jnp.linalg.norm(g))

        keys = jax.random.split(key, 300 * scale)
        return in_blocks(
            draw, step, lambda x: H @ x**2 / 2, jnp.ones(10), keys, 3, block_length(scale)
        )

    return over(run, 1000, page["axes"]["rate"], list(page["axes"]["clip"].values()))


def averaging(page, scale):
    truth = page["truth"]

    def run(steps, power, key):
        def step(state, inputs):  # With so many runs, drawing in blocks is slower.
            (w, mean, A, b), (t, z) = state, (inputs[0], jax.random.normal(inputs[1], (6,)))
            w -= 0.2 * t**-power * z[:5] * (z[:5] @ (w - truth) - z[5])
            mean += (w - mean) / t
            return w, mean, A + t**2 * mean**2, b + t**2 * mean

        def read(state):
            return page["problem"].fun(state[1]), page["observe"]((*state, 1.0 * steps), None)

        inputs = jnp.arange(1.0, steps + 1), jax.random.split(key, steps)
        return recorded(step, read, (jnp.zeros(5),) * 4, inputs, 1)

    axes = page["axes"]
    calls = [over(functools.partial(run, n * scale), 500, axes["power"]) for n in axes["steps"]]
    return stacked([lambda call=call: call()[0] for call in calls], 1)


def batch_size(page, scale):
    (X, y), loss = page["data"], page["loss"]

    def run(batch, rate, key):
        def step(p, rows):
            return jax.tree.map(lambda p, g: p - rate * g, p, jax.grad(loss)(p, X[rows], y[rows]))

        a, b, c = jax.random.split(key, 3)
        start = jax.random.normal(a, (64, 16)) / 8, jax.random.normal(b, (16, 10)) / 4
        rows = jax.random.randint(c, (300 * scale, batch), 0, len(y))
        return recorded(step, lambda p: loss(p, X, y), start, rows, 30)

    axes = page["axes"]
    return stacked([over(functools.partial(run, b), 8, axes["rate"]) for b in axes["batch"]], 1)


def schedules(page, scale):
    length = block_length(scale)

    def run(steps, shape, rate, key):
        def draw(t):
            factor = jnp.stack([each(t / steps) for each in page["shapes"].values()])[shape]
            return factor, jax.random.normal(jax.random.fold_in(key, t), (51,))

        def step(w, drawn):
            factor, z = drawn
            x = jnp.sqrt(page["H"]) * z[:50]
            return w - rate * factor * x * (x @ (w - 1) - 0.5 * z[50]), None

        def block(number, w):
            if length == 1:
                return step(w, draw(number))[0]
            return jax.lax.scan(step, w, jax.vmap(draw)(number * length + jnp.arange(length)))[0]

        return page["problem"].fun(jax.lax.fori_loop(0, steps // length, block, jnp.zeros(50)))[
            None
        ]

    rates = jnp.array(page["axes"]["rate"])
    call = jax.jit(lambda steps: over(functools.partial(run, steps), 32, jnp.arange(3), rates)())
    return stacked([functools.partial(call, steps * scale) for steps in page["axes"]["steps"]])
