"""The time and state of an update of 4 million parameters in 20 matrices, beside `optax.adam`."""

import functools

import jax
import jax.numpy as jnp
import optax

import jaxagd as ja
from benchmarks.common import TINY, markdown, publish, race

SHAPE, LEAVES = ((4, 5), 1) if TINY else ((400, 500), 20)
UPDATES = 10  # timed together, since `auto()` does more at every tenth
OPTIMIZERS = {
    "optax.adam": optax.adam(1e-3),
    "agd_plus": ja.optim.agd_plus(1e-3),
    "agd": ja.optim.agd(1e-3),
    "axgd": ja.optim.axgd(1e-3),
    "to_agd_plus": ja.optim.to_agd_plus(1e-3, steps=1000),
    "mu_agd_plus": ja.optim.mu_agd_plus(1e-3, strong_convexity=1.0),
    "agd_plus, restarts": ja.optim.agd_plus(1e-3, restarts=2, noise_std=0.1),
    "auto()": ja.optim.auto(),
    "auto(rate)": ja.optim.auto(1e-3),
}


def parameters() -> list:
    return list(jax.random.normal(jax.random.key(0), (LEAVES, *SHAPE)))


class Trainer:
    def __init__(self, optimizer):
        @functools.partial(jax.jit, donate_argnums=(1, 2))
        def step(grads, params, state):
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params, self.step = parameters(), step
        self.gradients = [
            jax.tree.map(jnp.sin, params),
            jax.tree.map(lambda p: -jnp.sin(p), params),
        ]
        self.carry = params, optimizer.init(params)

    def __call__(self):
        for count in range(UPDATES):
            self.carry = self.step(self.gradients[count % 3 == 0], *self.carry)
        return self.carry


def main() -> None:
    trainers = {
        name: Trainer(optimizer) for name, optimizer in [*OPTIMIZERS.items()][: 2 if TINY else None]
    }
    race(trainers, repeats=11)
    times = race(trainers, repeats=15)
    rows = []
    for name, trainer in trainers.items():
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(trainer.carry[1]))
        ratio = times[name] / times["optax.adam"]
        rows.append(
            [name, f"{1e3 * times[name] / UPDATES:.2f}", f"{ratio:.2f}×", f"{state / 1e6:.0f}"]
        )
    publish(
        "update",
        markdown(["Optimizer", "ms", "÷ Adam", "State, MB"], rows),
    )


if __name__ == "__main__":
    main()
