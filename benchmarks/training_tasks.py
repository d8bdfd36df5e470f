"""The models and data on which `optim.auto()` is measured."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import table
from sklearn import datasets


class Task(NamedTuple):
    data: str
    model: str
    is_scaled: bool
    batch: int
    steps: int
    held_out: bool = False

    @property
    def name(self) -> str:
        features = "scaled" if self.is_scaled else "raw"
        return f"{self.data}, {features}, {self.model}, {self.steps:,} × {self.batch}"


TASKS = [
    Task("satimage", "linear", True, 32, 3000),
    Task("wine", "linear", False, 8, 30_000),
    Task("EEG", "network", False, 64, 1000),
    Task("letter", "network", True, 32, 3000),
    Task("a9a", "linear", False, 256, 300),
    Task("MNIST", "network", False, 16, 300),
    Task("digits", "convolutional", True, 64, 300),
    Task("digits", "attention", True, 32, 500),
    # Fixed before the rule was tuned, and first run when it was final.
    Task("breast cancer", "linear", False, 16, 3000, held_out=True),
    Task("letter", "linear", True, 128, 1000, held_out=True),
    Task("satimage", "network", True, 8, 10_000, held_out=True),
    Task("wine", "network", False, 256, 1000, held_out=True),
]
_FILES = {
    "satimage": "satimage.scale.gz",
    "letter": "letter.scale.gz",
    "MNIST": "mnist1000.scale.gz",
    "a9a": "a9a.gz",
    "wine": "winequality-red.csv",
    "EEG": "epileptic_seizure.csv",
}
_BUNDLED = {"digits": datasets.load_digits, "breast cancer": datasets.load_breast_cancer}


@functools.cache
def splits(task: Task) -> tuple[tuple, tuple, int]:
    """Training rows, a fifth for testing, and the number of classes."""
    X, y = (
        _BUNDLED[task.data](return_X_y=True)
        if task.data in _BUNDLED
        else table(_FILES[task.data])[:2]
    )
    classes, y = np.unique(y, return_inverse=True)
    is_test = np.random.default_rng(0).permutation(len(y)) % 5 == 0
    if task.is_scaled:
        X = (X - X[~is_test].mean(0)) / np.maximum(X[~is_test].std(0), X.std() / 10)
    train, test = ((np.float32(X[rows]), np.int32(y[rows])) for rows in (~is_test, is_test))
    return train, test, len(classes)


def _layers(key: jax.Array, *shapes: tuple[int, ...]) -> list[tuple]:
    keys = jax.random.split(key, len(shapes))
    return [
        (
            jax.random.normal(k, s, jnp.float32) / np.prod(s[:-1]) ** 0.5,
            jnp.zeros(s[-1], jnp.float32),
        )
        for k, s in zip(keys, shapes, strict=True)
    ]


def _dense(layer: tuple, x: jax.Array) -> jax.Array:
    return x @ layer[0].reshape(x.shape[-1], -1) + layer[1]


def _network(layers: list, x: jax.Array) -> jax.Array:
    for layer in layers[:-1]:
        x = jax.nn.relu(_dense(layer, x))
    return _dense(layers[-1], x)


def _convolutional(layers: list, x: jax.Array) -> jax.Array:
    """Two 3 × 3 convolutions, as products with patches, which XLA runs faster on a CPU."""
    x = x.reshape(-1, 8, 8, 1)
    for layer in layers[:2]:
        side = x.shape[1] - 2
        patches = [x[:, i : i + side, j : j + side] for i in range(3) for j in range(3)]
        x = jax.nn.relu(_dense(layer, jnp.concatenate(patches, -1)))
    return _dense(layers[2], x.reshape(-1, 2, 2, 2, 2, 16).mean((2, 4)).reshape(len(x), -1))


def _attention(layers: list, x: jax.Array) -> jax.Array:
    """One transformer block over sixteen patches of 2 × 2 pixels."""
    embed, qkv, out, up, down, head = layers
    patches = x.reshape(-1, 4, 2, 4, 2).swapaxes(2, 3).reshape(-1, 16, 4)
    places = jnp.broadcast_to(jnp.eye(16, dtype=x.dtype), (len(x), 16, 16))
    h = _dense(embed, jnp.concatenate([patches, places], -1))
    q, k, v = jnp.split(_dense(qkv, jax.nn.standardize(h)), 3, -1)
    h += _dense(out, jax.nn.softmax(q @ k.swapaxes(1, 2) / 24**0.5) @ v)
    h += _network([up, down], jax.nn.standardize(h))
    return _dense(head, jax.nn.standardize(h).mean(1))


def model(task: Task) -> tuple[Callable, Callable]:
    """init(key), and logits(params, X)."""
    (X, _), _, classes = splits(task)
    shapes, logits = {
        "linear": ([(X.shape[1], classes)], _network),
        "network": ([(X.shape[1], 32), (32, classes)], _network),
        "convolutional": ([(3, 3, 1, 8), (3, 3, 8, 16), (64, classes)], _convolutional),
        "attention": (
            [(20, 24), (24, 72), (24, 24), (24, 48), (48, 24), (24, classes)],
            _attention,
        ),
    }[task.model]

    def init(key: jax.Array) -> list:
        layers = _layers(key, *shapes)
        return jax.tree.map(jnp.zeros_like, layers) if task.model == "linear" else layers

    return init, logits


def train(
    task: Task, optimizer: optax.GradientTransformation, answer: Callable, key: jax.Array, **options
) -> tuple[jax.Array, jax.Array]:
    """The final training loss, and the test accuracy."""
    (X, y), test = jax.tree.map(jnp.asarray, splits(task)[:2])
    init, logits = model(task)

    def loss(params: list, X: jax.Array, y: jax.Array) -> jax.Array:
        scores = logits(params, X).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(scores, y).mean()

    def step(carry: tuple, rows: jax.Array) -> tuple:
        params, state = carry
        gradient = jax.grad(lambda p: options.get("scale", 1) * loss(p, X[rows], y[rows]))(params)
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    params = jax.tree.map(lambda a: a.astype(options.get("dtype", jnp.float32)), init(key))
    batches = jax.random.randint(jax.random.fold_in(key, 1), (task.steps, task.batch), 0, len(y))
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    weights = answer(state, params)
    return loss(weights, X, y), jnp.mean(logits(weights, test[0]).argmax(-1) == test[1])
