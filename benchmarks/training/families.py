"""Small training tasks, generated from a seed in the manner of TaskSet (Metz et al., 2020).

A family takes a generator for its shape and one for its numbers. Tasks of a shape share a program.
Its score is an excess over the best possible on rows that training never saw, so 0 is perfect.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

TRAINING_ROWS, ROWS = 4096, 4096 + 512


class Model(NamedTuple):
    start: Any
    rows: tuple  # arrays with ROWS rows
    loss: Callable  # (params, fixed, *rows)
    score: Callable  # the same, of held-out rows
    fixed: Any = ()  # arrays that are neither trained nor sampled


def _spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _layers(rng, widths, scale=1.0):
    pairs = itertools.pairwise(widths)
    return [(scale * rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in pairs]


def _network(layers, x, activation=jnp.tanh):
    for kernel, bias in layers[:-1]:
        x = activation(x @ kernel + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _standard(values):
    return np.asarray((values - values.mean(0)) / values.std(0))


def _inputs(rng, size):
    """Correlated columns on different scales."""
    mixing = np.eye(size) + rng.uniform(0, 1.5) * rng.normal(size=(size, size)) / size**0.5
    return rng.normal(size=(ROWS, size)) @ mixing * _spread(rng, 1, 4, size) ** rng.uniform(-1, 1)


def _regression(rng, start, predict, inputs, truth, fixed=()):
    noisy = truth + _spread(rng, 0.03, 0.5) * truth.std() * rng.normal(size=truth.shape)

    def error(column):
        return lambda p, fixed, x, *y: jnp.mean((predict(p, fixed, x) - y[column]) ** 2)

    return Model(start, (inputs, noisy, truth), error(0), error(1), fixed)


def _classification(rng, start, predict, inputs, logits, fixed=()):
    logits = rng.uniform(2, 5) * _standard(logits)
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(-1)

    def loss(p, fixed, x, labels, _):
        return optax.softmax_cross_entropy_with_integer_labels(predict(p, fixed, x), labels).mean()

    def score(p, fixed, x, _, logits):
        guess = jax.nn.log_softmax(predict(p, fixed, x))
        return optax.losses.kl_divergence(guess, jax.nn.softmax(logits)).mean()

    return Model(start, (inputs, labels, logits), loss, score, fixed)


def linear(shape, rng):
    size = shape.choice([8, 30, 100])
    X = _inputs(rng, size) + rng.uniform(0, 1)
    truth = _spread(rng, 0.1, 10) * (X @ rng.normal(size=(size, 1)) / size**0.5 + rng.normal())
    start = _layers(rng, (size, 1), rng.choice([0, 1]))
    return _regression(rng, start, lambda p, _, x: _network(p, x), X, truth)


def generalised_linear(shape, rng):
    """Softmax, Poisson, or Gaussian with a learnt noise scale."""
    size, link = shape.choice([8, 30]), shape.integers(3)
    X = _inputs(rng, size)
    if link == 0:
        logits, start = X @ rng.normal(size=(size, 5)), _layers(rng, (size, 5), 0)
        return _classification(rng, start, lambda p, _, x: _network(p, x), X, logits)
    truth, std = _standard(X @ rng.normal(size=size)), _spread(rng, 0.1, 1)
    truth = rng.uniform(0, 5) + truth / 2 if link == 1 else _spread(rng, 1, 10) * truth
    y = rng.poisson(np.exp(truth)) if link == 1 else truth + std * rng.normal(size=ROWS)

    def loss(p, _, X, y, truth, variance=0.0):
        guess = X @ p[0] + p[1]
        if link == 1:
            return jnp.mean(jnp.exp(guess) - y * guess)
        return (jnp.mean((guess - y) ** 2) + variance) * jnp.exp(-2 * p[2]) / 2 + p[2]

    def score(p, std, X, _, truth):
        if link == 1:
            error = X @ p[0] + p[1] - truth
            return jnp.mean(jnp.exp(truth) * (jnp.expm1(error) - error))
        return loss(p, std, X, truth, truth, std**2) - 0.5 - jnp.log(std)

    return Model(
        [np.zeros(size), np.zeros(()), np.zeros(())][: link + 1],
        (X, 1.0 * y, truth),
        loss,
        score,
        std,
    )


def _perceptron(task, outputs):
    def family(shape, rng):
        widths = (16, *[shape.choice([24, 64])] * shape.integers(1, 4), outputs)
        activation = (jnp.tanh, jax.nn.relu, jax.nn.gelu)[shape.integers(3)]
        X = _inputs(rng, 16)
        truth = _network(_layers(rng, (16, 12, outputs), rng.uniform(1, 2)), X / X.std())
        start = _layers(rng, widths, _spread(rng, 0.3, 2))
        return task(rng, start, lambda p, _, x: _network(p, x, activation), X, _standard(truth))

    return family


def convolution(shape, rng):
    def layers(width, scale):
        return [
            _layers(rng, pair, scale)[0] for pair in ((8, width), (3 * width, width), (width, 4))
        ]

    def predict(p, _, x):
        for (kernel, bias), stride in zip(p[:2], (2, 1), strict=True):
            window = kernel.reshape(-1, x.shape[-1], len(bias))
            numbers = ("NHC", "HIO", "NHC")
            x = jax.lax.conv_general_dilated(
                x, window, [stride], "VALID", dimension_numbers=numbers
            )
            x = jax.nn.relu(x + bias)
        return _network(p[2:], x.mean(1))

    X = np.float32(rng.normal(size=(ROWS, 16, 2)))
    start = layers(shape.choice([8, 16]), _spread(rng, 0.3, 2))
    return _classification(rng, start, predict, X, predict(_single(layers(4, 1.5)), (), X))


def attention(shape, rng):
    """The label depends on the token that follows the first copy of the last one."""
    width, scale = shape.choice([16, 24]), _spread(rng, 0.3, 1.5)
    tokens = np.array([rng.permutation(10)[:6] for _ in range(ROWS)])
    place, every = rng.integers(4, size=ROWS), np.arange(ROWS)
    tokens[:, -1] = tokens[every, place]
    start = {"tables": _spread(rng, 0.02, 1) * rng.normal(size=(2, 10, width))}
    start |= {name: _layers(rng, (width, width), scale) for name in "qkv"}
    start["head"] = _layers(rng, (width, 2 * width, 4), scale)

    def predict(p, _, tokens):
        x = jax.nn.standardize(p["tables"][0][tokens[:, 1:]] + p["tables"][1][tokens[:, :-1]])
        q = _network(p["q"], x[:, -1])
        k = _network(p["k"], x[:, :-1])
        v = _network(p["v"], x[:, :-1])
        weights = jax.nn.softmax(jnp.einsum("bd,btd->bt", q, k) / width**0.5)
        mixed = x[:, -1] + jnp.einsum("bt,btd->bd", weights, v)
        return _network(p["head"], jax.nn.standardize(mixed), jax.nn.gelu)

    logits = rng.normal(size=(10, 4))[tokens[every, place + 1]]
    return _classification(rng, start, predict, tokens, logits)


def recurrence(shape, rng):
    width, is_gated = shape.choice([12, 24]), shape.integers(2)
    X, scale = rng.normal(size=(ROWS, 8, 3)), _spread(rng, 0.3, 1.5)
    start = [_layers(rng, pair, scale) for pair in ((3 + width, 2 * width), (width, 2))]

    def predict(p, _, X):
        def step(h, x):
            new, gate = jnp.split(_network(p[0], jnp.hstack([h, x])), 2, 1)
            return h + (jax.nn.sigmoid(gate) if is_gated else 1) * (jnp.tanh(new) - h), None

        return _network(p[1], jax.lax.scan(step, jnp.zeros((len(X), width)), X.swapaxes(0, 1))[0])

    memory = rng.uniform(0.6, 1, (1, 3)) ** np.arange(8)[::-1, None]
    truth = _network(_layers(rng, (3, 6, 2)), (X * memory).sum(1))
    return _regression(rng, start, predict, X, _standard(truth))


def factorisation(shape, rng):
    count, rank = shape.choice([40, 80]), shape.choice([4, 8])
    left, right = rng.normal(size=(2, count, 3))
    chances = 1 / (np.arange(count) + _spread(rng, 3, 100))
    pairs = rng.choice(count, (ROWS, 2), p=chances / chances.sum())
    truth = rng.uniform(0, 4) + (left[pairs[:, 0]] * right[pairs[:, 1]]).sum(1) / 2
    start = [*_spread(rng, 0.01, 0.5) * rng.normal(size=(2, count, rank)), np.zeros(())]

    def predict(p, _, pairs):
        return (p[0][pairs[:, 0]] * p[1][pairs[:, 1]]).sum(1) + p[2]

    return _regression(rng, start, predict, pairs, truth)


def autoencoder(shape, rng):
    width, activation = shape.choice([24, 48]), (jnp.tanh, jax.nn.relu)[shape.integers(2)]
    clean = _standard(_network(_layers(rng, (3, 10, 20), 1.5), rng.normal(size=(ROWS, 3))))
    X = clean + _spread(rng, 0.02, 0.2) * rng.normal(size=clean.shape)
    start = [_layers(rng, w, _spread(rng, 0.3, 1.5)) for w in ((20, width, 4), (4, width, 20))]

    def error(column):
        def of(p, _, *rows):
            code = _network(p[0], rows[0], activation)
            return jnp.mean((_network(p[1], code, activation) - rows[column]) ** 2)

        return of

    return Model(start, (X, clean), error(0), error(1))


def variational(shape, rng):
    """A full-rank Gaussian is fitted to another by reparametrisation. The score is their KL."""
    size = shape.choice([5, 15])
    root = (np.eye(size) + rng.normal(size=(size, size)) / (2 * size**0.5)) * _spread(
        rng, 0.3, 10, size
    )
    start = [np.zeros(size), np.full(size, rng.uniform(-2, 0)), np.zeros((size, size))]

    def factor(p):
        return jnp.diag(jnp.exp(p[1])) + jnp.triu(p[2], 1)

    def loss(p, target, draws):
        return (
            jnp.sum(((p[0] + draws @ factor(p) - target[0]) @ target[1].T) ** 2, 1).mean() / 2
            - p[1].sum()
        )

    def score(p, target, _):
        spread = jnp.vstack([factor(p), p[0] - target[0]]) @ target[1].T
        return (jnp.sum(spread**2) - size) / 2 - p[1].sum() - target[2]

    target = _spread(rng, 0.3, 5) * rng.normal(size=size), root, np.linalg.slogdet(root)[1]
    return Model(start, (rng.normal(size=(ROWS, size)),), loss, score, target)


def physics_informed(shape, rng):
    """u'' = f on (−1, 1), from its residual and its ends. The score is the error in u."""
    widths = (1, *[shape.choice([16, 32])] * shape.integers(1, 3), 1)

    def truth(wave, x):
        return jnp.sin(wave[0] * x + wave[1])

    def loss(p, wave, x):
        def slope(x):
            return jax.jvp(lambda x: _network(p, x), (x,), (jnp.ones_like(x),))[1]

        curvature, ends = jax.jvp(slope, (x,), (jnp.ones_like(x),))[1], jnp.array([[-1.0], [1.0]])
        residual = curvature / wave[0] ** 2 + truth(wave, x)
        return jnp.mean(residual**2) + jnp.mean((_network(p, ends) - truth(wave, ends)) ** 2)

    def score(p, wave, x):
        return jnp.mean((_network(p, x) - truth(wave, x)) ** 2)

    start, wave = _layers(rng, widths, _spread(rng, 0.5, 2)), rng.uniform([2, 0], [6, 3])
    return Model(start, (rng.uniform(-1, 1, (ROWS, 1)),), loss, score, wave)


def policy_gradient(shape, rng):
    """REINFORCE on a contextual bandit, with the batch's mean as baseline. The score is regret."""
    arms, X = shape.choice([4, 10]), rng.normal(size=(ROWS, 6))
    means = _standard(_network(_layers(rng, (6, 8, arms)), X))
    rewards = means + _spread(rng, 0.1, 1) * rng.normal(size=means.shape)
    start = _layers(rng, (6, shape.choice([16, 48]), arms), _spread(rng, 0.2, 1))

    def loss(p, _, X, coins, rewards, means):
        logs = jax.nn.log_softmax(_network(p, X))
        taken = jax.nn.one_hot((logs + coins).argmax(1), arms)
        reward = (taken * rewards).sum(1)
        return -jnp.mean((reward - reward.mean()) * (taken * logs).sum(1))

    def score(p, _, X, coins, rewards, means):
        return jnp.mean(means.max(1) - (jax.nn.softmax(_network(p, X)) * means).sum(1))

    return Model(start, (X, rng.gumbel(size=means.shape), rewards, means), loss, score)


def _residual(p, x):
    x = _network(p["stem"], x)
    for block in p["blocks"]:
        x = x + _network(block, jax.nn.standardize(x), jax.nn.gelu)
    return _network(p["head"], jax.nn.standardize(x))


@jax.jit
def _pretrained(start, teacher):
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, 1000))

    def step(carry, key):
        x = jax.random.normal(key, (64, 16))
        gradient = jax.grad(lambda p: jnp.mean((_residual(p, x) - _network(teacher, x)) ** 2))(
            carry[0]
        )
        updates, state = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(0), 1000)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]


def _fine_tuning(with_adapters):
    def family(shape, rng):
        """A residual network learns a teacher's features, then new classes that rest on them."""
        width = shape.choice([32, 48])
        rank = shape.choice([2, 4])
        teacher = _layers(rng, (16, 24, 24), 1.5)
        start = {"stem": _layers(rng, (16, width)), "head": _layers(rng, (width, 24))}
        start["blocks"] = [_layers(rng, (width, width, width), 0.5) for _ in range(2)]
        body, X = _pretrained(*_single((start, teacher))), rng.normal(size=(ROWS, 16))
        shifted = X @ (np.eye(16) + _spread(rng, 0.02, 0.2) * rng.normal(size=(16, 16)))
        logits = _network(teacher, shifted) @ rng.normal(size=(24, 6))
        head = {"head": _layers(rng, (width, 6), 0.1)}
        if not with_adapters:
            return _classification(rng, body | head, lambda p, _, x: _residual(p, x), X, logits)
        pairs = [
            (rng.normal(size=(width, rank)) / width**0.5, np.zeros((rank, width))) for _ in "1234"
        ]

        def predict(p, body, x):
            changes = (a @ b for a, b in p["adapters"])
            blocks = [[(w + next(changes), b) for w, b in block] for block in body["blocks"]]
            return _residual(body | {"blocks": blocks, "head": p["head"]}, x)

        return _classification(rng, head | {"adapters": pairs}, predict, X, logits, body)

    return family


def _single(arrays):
    return jax.tree.map(
        lambda a: jnp.asarray(a, "i" if np.asarray(a).dtype.kind == "i" else "f"), arrays
    )


FAMILIES = {
    "linear": linear,
    "generalised linear": generalised_linear,
    "MLP, regression": _perceptron(_regression, 2),
    "MLP, classes": _perceptron(_classification, 5),
    "convolution": convolution,
    "attention": attention,
    "factorisation": factorisation,
    "variational": variational,
    "physics-informed": physics_informed,
    "adapters": _fine_tuning(with_adapters=True),
    "whole fine-tune": _fine_tuning(with_adapters=False),
    "recurrence": recurrence,
    "autoencoder": autoencoder,
    "policy gradient": policy_gradient,
}
HELD_OUT = ("recurrence", "autoencoder", "policy gradient")
SHAPES, VARIANTS = 3, 3


class Task(NamedTuple):
    model: Model
    batch: int
    steps: int
    loss_scale: float

    @property
    def training(self) -> list:
        return [array[:TRAINING_ROWS] for array in self.model.rows]

    @property
    def held_out(self) -> list:
        return [array[TRAINING_ROWS:] for array in self.model.rows]


def tasks(family: str, shape_number: int, seed: int) -> list[Task]:
    """Several with one shape."""
    words, found = [seed, list(FAMILIES).index(family), shape_number], []
    for variant in range(VARIANTS):
        shape, rng = (np.random.default_rng([*words, last]) for last in (VARIANTS, variant))
        model = FAMILIES[family](shape, rng)
        arrays = {name: _single(getattr(model, name)) for name in ("start", "rows", "fixed")}
        batch, steps = int(shape.choice([8, 16, 32, 64])), int(rng.choice([200, 500, 1000, 2000]))
        found.append(Task(model._replace(**arrays), batch, steps, float(_spread(rng, 1e-2, 1e2))))
    return found
