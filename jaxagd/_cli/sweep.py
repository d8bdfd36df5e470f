"""Compare methods under gradient noise on a table."""

import argparse
from collections.abc import Callable
from pathlib import Path

from jaxagd import noise
from jaxagd._cli import model, options
from jaxagd._methods.ac_sa import ac_sa
from jaxagd._methods.agd import agd
from jaxagd._methods.agd_plus import agd_plus
from jaxagd._methods.auto import auto
from jaxagd._methods.axgd import axgd
from jaxagd._methods.base import Method
from jaxagd._methods.gd import gd
from jaxagd._methods.mu_agd_plus import mu_agd_plus
from jaxagd._methods.to_agd_plus import to_agd_plus
from jaxagd._sweep import processes
from jaxagd._sweep.sweep import sweep

_RESTARTABLE: list[Callable[[int], Method]] = [agd, axgd, agd_plus]
_METHODS = {
    **{make.__name__: make() for make in (gd, to_agd_plus, mu_agd_plus, ac_sa, auto)},
    **{make.__name__ + (f":{n}" if n else ""): make(n) for make in _RESTARTABLE for n in range(3)},
}
_NOISES: dict[str, Callable] = {
    "gaussian": noise.gaussian,
    "uniform": noise.uniform,
    "heavy-tailed": noise.heavy_tailed,
    "minibatch": noise.minibatch,
    "private": noise.private,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_arguments(parser)
    group = parser.add_argument_group("sweep")
    group.add_argument(
        "--methods",
        nargs="+",
        type=lambda name: name.lower().replace("-", "_").replace("+", "_plus"),
        choices=list(_METHODS),
        default=["gd", "agd_plus", "agd_plus:2", "auto"],
        metavar="NAME",
        help="gd, agd, axgd, agd_plus, to_agd_plus, mu_agd_plus, ac_sa or auto; agd_plus:2 has two "
        "restarts (default: gd agd_plus agd_plus:2 auto)",
    )
    group.add_argument(
        "--noise", choices=list(_NOISES), default="gaussian", help="default: gaussian"
    )
    group.add_argument(
        "--noise-levels",
        nargs="+",
        type=options.non_negative,
        metavar="LEVEL",
        help="scales of the noise, or batch sizes for minibatch "
        "(default: 0 1e-5 1e-3 1e-1, or 8 32 128)",
    )
    group.add_argument(
        "--steps", type=options.count, default=1000, metavar="N", help="default: 1000"
    )
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", type=Path, default=Path("sweep.npz"), metavar="FILE", help="default: sweep.npz"
    )
    group.add_argument("--csv", type=Path, metavar="FILE", help="also export the summary")
    group.add_argument("--plot", type=Path, metavar="FILE", help="also draw the result")
    options.add_sweep_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options.join_processes(arguments)
    options.configure_jax(arguments)
    outputs = [path for path in (arguments.out, arguments.csv, arguments.plot) if path]
    if arguments.plot:
        from jaxagd._results import canvas

        canvas.file_format(arguments.plot)
    processes.on_leader(lambda: options.check_outputs(outputs, arguments.data))
    built = model.build(arguments, precondition=False)
    levels = [0, 1e-5, 1e-3, 1e-1]
    if arguments.noise == "minibatch":
        levels = sorted({min(size, len(built.table.y)) for size in (8, 32, 128)})
    result = sweep(
        built.problem,
        {name: _METHODS[name] for name in arguments.methods},
        noise=_NOISES[arguments.noise],
        noise_levels=arguments.noise_levels or levels,
        steps=arguments.steps,
        **options.sweep_options(arguments),
    )
    summary = result.summary()
    options.say(summary)
    for path, write in (
        (arguments.out, result.save),
        (arguments.csv, summary.to_csv),
        (arguments.plot, result.plot),
    ):
        if path:
            write(path)
            options.say(f"Wrote {path}")
    return 0
