"""One of every method, geometry and noise model, for problems in six dimensions."""

import jax
import jax.numpy as jnp
import optax
from helpers import GEOMETRIES, regression
from own_parts import Drift, ElasticNet, HeavyBall

import jaxagd as ja

X, Y = regression(0)
REGIONS = {name: pair[0] for name, pair in GEOMETRIES.items()} | {
    "entropic": ja.geometry.entropic_simplex(),
    "metric": ja.geometry.metric(X.T @ X / 30),
    "mirror": ja.geometry.from_mirror_map(jnp.sinh, jnp.arcsinh),
    "own": ElasticNet(0.1, 0.1),
}
METHODS = {
    "gd": ja.gd(),
    "agd": ja.agd(1),
    "axgd": ja.axgd(2),
    "agd_plus": ja.agd_plus(2),
    "to_agd_plus": ja.to_agd_plus(),
    "ac_sa": ja.ac_sa(),
    "mu_agd_plus": ja.mu_agd_plus(2),
    "agnes": ja.agnes(),
    "adaptive": ja.adaptive(),
    "auto": ja.auto(),
    "from_optax": ja.from_optax(optax.sgd(0.1)),
    "own": HeavyBall(0.5),
}
NOISES = {
    "gaussian": ja.noise.gaussian,
    "uniform": ja.noise.uniform,
    "decaying": ja.noise.decaying,
    "heavy_tailed": ja.noise.heavy_tailed,
    "multiplicative": ja.noise.multiplicative,
    "bias": ja.noise.bias,
    "adversarial": ja.noise.adversarial,
    "inexact": ja.noise.inexact,
    "private": ja.noise.private,
    "minibatch": lambda _: ja.noise.minibatch(4),
    "variance_reduced": lambda _: ja.noise.variance_reduced(4),
    "oracle": lambda s: ja.noise.oracle(lambda key, x, *_: x + s * jax.random.normal(key, (6,))),
    "own": Drift,
    "reshuffle": lambda _: ja.noise.minibatch(4, "reshuffle"),
    "correlated": lambda s: ja.noise.correlated(s, ma=(1, -0.5), ar=0.5),
    "delayed": lambda s: ja.noise.delayed(
        2, random=True, noise=ja.noise.private(s, batch_size=4, sampling="poisson", ma=(1, -1))
    ),
    "spsa": lambda s: ja.noise.spsa(0.1, value_std=s),
    "stateful": lambda s: ja.noise.stateful(
        lambda key, x0, *_: jax.random.normal(key, (6,)),
        lambda key, old, x, *_: (x + s * old, old / 2 + jax.random.normal(key, (6,))),
    ),
}
