"""Each gallery experiment as `jit(vmap(scan))` with optax. A call gives [entry, run, record].

Each takes the names that its page defined, so that both use the same data and settings, and a
`scale` that multiplies the steps.
"""

import jax
import jax.numpy as jnp
import optax


def _keys(runs):
    return jax.random.split(jax.random.key(0), runs)


def _sgd(rate, gradient, value, start, memory, inputs, records):
    """`gradient(w, memory, input)` gives a gradient and new memory. Values are evenly spaced."""
    optimizer = optax.sgd(rate)

    def step(carry, input):
        slope, memory = gradient(carry[0], carry[2], input)
        updates, state = optimizer.update(slope, carry[1])
        return (carry[0] + updates, state, memory), None

    def between_records(carry, inputs):
        carry = jax.lax.scan(step, carry, inputs)[0]
        return carry, value(carry[0])

    inputs = jax.tree.map(lambda a: a.reshape(records, -1, *a.shape[1:]), inputs)
    return jax.lax.scan(between_records, (start, optimizer.init(start), memory), inputs)[1]


def _least_squares(page):
    X, y = page["problem"].args[:2]
    return X, y, lambda w: jnp.mean((X @ w - y) ** 2) / 2


def reshuffling(page, scale):
    X, y, value = _least_squares(page)

    def run(key):
        epochs = 256 * scale
        orders = jax.vmap(lambda k: jax.random.permutation(k, 64))(jax.random.split(key, epochs))
        independent = jax.random.randint(key, (epochs, 64), 0, 64)
        batches = independent, jnp.tile(orders[0], (epochs, 1)), orders

        def gradient(w, _, rows):
            return (X[rows] @ w - y[rows]) @ X[rows] / 4, None

        def train(rows):
            return _sgd(lambda k: 6 / (k + 60), gradient, value, jnp.zeros(8), None, rows, 256)

        return jax.vmap(train)(jnp.stack(batches).reshape(3, -1, 4))

    return jax.jit(lambda: jax.vmap(run, out_axes=1)(_keys(100)))


def privacy(page, scale):
    (X, y, value), (steps, batch) = _least_squares(page), (page["steps"] * scale, page["batch"])
    ma, room = jnp.array(page["ma"]), 4 * batch  # A Poisson batch is padded to a fixed size.

    def gradient(w, _, input):
        rows, counts, noise = input
        each = X[rows] * (X[rows] @ w - y[rows])[:, None]
        return (counts / jnp.maximum(jnp.linalg.norm(each, axis=1), 1) @ each + noise) / batch, None

    def run(key):
        keys = jax.random.split(key, 3)
        white = jax.random.normal(keys[0], (steps, 32))
        filtered = sum(c * jnp.pad(white, ((j, 0), (0, 0)))[:steps] for j, c in enumerate(ma))
        order = jnp.tile(jax.random.permutation(keys[1], len(y)), scale).reshape(steps, batch)
        sizes = jax.random.poisson(keys[2], batch, (steps, 1))
        sampled = jax.random.randint(keys[1], (steps, room), 0, len(y))
        inputs = [
            (sampled, jnp.arange(room) < sizes, 0.45 * white),
            (order, jnp.ones(order.shape), page["sigma"] * white),
            (order, jnp.ones(order.shape), page["sigma"] * page["sensitivity"] * filtered),
        ]
        train = jax.vmap(_sgd, (0, *[None] * 6))
        rates = jnp.array([0.03, 0.06, 0.12, 0.25, 0.5])
        found = [train(rates, gradient, value, jnp.zeros(32), None, i, 50) for i in inputs]
        return jnp.concatenate(found)

    return jax.jit(lambda: jax.vmap(run, out_axes=1)(_keys(40)))


def top_k(page, scale):
    X, y, value = _least_squares(page)

    def plain(w, error, row):
        return X[row] * (X[row] @ w - y[row]), error

    def compressed(memory):
        def gradient(w, error, row):
            wanted = plain(w, error, row)[0] + memory * error
            sent = jnp.where(abs(wanted) >= jax.lax.top_k(abs(wanted), 2)[0][-1], wanted, 0)
            return sent, wanted - sent

        return gradient

    def run(key):
        rows, zeros = jax.random.randint(key, (4000 * scale,), 0, len(y)), jnp.zeros(32)
        return jnp.stack(
            [
                _sgd(lambda k: 4 / (k + 400), gradient, value, zeros, zeros, rows, 100)
                for gradient in (plain, compressed(0.0), compressed(1.0))
            ]
        )

    return jax.jit(lambda: jax.vmap(run, out_axes=1)(_keys(50)))


def stale_and_markov(page, scale):
    """optax has no AGD+, so that is written out. The restarts are told the variance."""
    fun, x0, L = page["cycle"].fun, page["cycle"].x0, 8

    def markov(x, error, white):
        error = 0.9 * error + 0.01 * white
        return jax.grad(fun)(x) + error, error

    def stale(x, earlier, white):
        return jax.grad(fun)(earlier[1]) + 0.01 * white, (x, earlier[0])

    def agd_plus(restarts, gradient, memory, variance, whites):
        def step(carry, white):
            y, start, z, A, energy, i, stage, memory = carry
            a = jnp.array([(i + 1) / 2, 1, i**-0.5])[stage]
            slope, memory = gradient(y + a / (A + a) * (start + z / L - y), memory, white)
            z, A, energy = z - a * slope, A + a, energy + a**2 * variance
            y += a / A * (start + z / L - y)
            fires = (stage < restarts) & (z @ z <= energy)
            fresh, kept = (y, 0 * z, 0, 0, 1, stage + 1), (start, z, A, energy, i + 1, stage)
            rest = [jnp.where(fires, *pair) for pair in zip(fresh, kept, strict=True)]
            return (y, *rest, memory), fun(y)

        return jax.lax.scan(step, (x0, x0, x0, 0.0, 0.0, 1.0, 0, memory), whites)[1][
            20 * scale - 1 :: 20 * scale
        ]

    def run(key):
        whites, found = jax.random.normal(key, (2000 * scale, 50)), []
        for gradient, memory, variance in ((markov, x0, 0.005 / 0.19), (stale, (x0, x0), 0.005)):
            found.append(_sgd(1 / L, gradient, fun, x0, memory, whites, 100))
            found += [agd_plus(n, gradient, memory, variance, whites) for n in (0, 2)]
        return jnp.stack(found)

    return jax.jit(lambda: jax.vmap(run, out_axes=1)(_keys(100)))


def spsa(page, scale):
    def run(key):
        centre, zeros = jax.random.normal(key, (40,)), jnp.zeros(40)
        signs = jax.random.rademacher(jax.random.fold_in(key, 1), (600 * scale, 40), float)

        def value(x):
            return jnp.sum((x - centre) ** 2) / 2

        def estimate(x, _, sign):
            return sign * (value(x + 0.1 * sign) - value(x - 0.1 * sign)) / 0.2, None

        def exact(x, *_):
            return jax.grad(value)(x), None

        pairs = ((0.5, exact), (1 / 40, estimate))
        return jnp.stack([_sgd(*pair, value, zeros, None, signs, len(signs)) for pair in pairs])

    return jax.jit(lambda: jax.vmap(run, out_axes=1)(_keys(400)))
