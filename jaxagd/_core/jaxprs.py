"""Reading and rewriting traced programs."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxagd._core.fingerprint import digest, inner_programs, literals


def with_numbers_as_inputs(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """The program with its single numbers as its first arguments, and their values."""
    inputs, numbers = [], []

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, Literal) or kind.shape:
            return atom
        inputs.append(Var(kind))
        numbers.append(np.asarray(atom.val, kind.dtype))
        return inputs[-1]

    eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in jaxpr.eqns]
    outvars, names = list(map(lifted, jaxpr.outvars)), jaxpr.debug_info.with_unknown_names()
    invars = [*inputs, *jaxpr.invars]
    return jaxpr.replace(invars=invars, eqns=eqns, outvars=outvars, debug_info=names), numbers


def with_default_precision(jaxpr: Any) -> Any:
    """Products that name no precision get that of `jax.default_matmul_precision`."""
    cube = np.ones((1, 1, 1), np.float32)
    examples = jax.make_jaxpr(lambda a: (lax.batch_matmul(a, a), lax.conv(a, a, (1,), "SAME")))
    defaults = {eqn.primitive: eqn.params.get("precision") for eqn in examples(cube).eqns}

    def rewritten(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(rewritten, value))
        if not hasattr(value, "eqns"):
            return value
        if getattr(value, "jaxpr", value) is not value:
            return value.replace(jaxpr=rewritten(value.jaxpr))
        return value.replace(eqns=list(map(equation, value.eqns)))

    def equation(eqn: Any) -> Any:
        options = {name: rewritten(value) for name, value in eqn.params.items()}
        if options.get("precision", ()) is None:
            options["precision"] = defaults.get(eqn.primitive)
        return eqn.replace(params=options)

    return rewritten(jaxpr)


def operations(jaxpr: Any) -> Iterator[str]:
    """The name and output shapes of each, at any depth, without those that only move data."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in ("pvary", "reshard", "mesh_cast", "sharding_constraint"):
            yield f"{eqn.primitive.name}{[getattr(v.aval, 'shape', ()) for v in eqn.outvars]}"
    for program in inner_programs(jaxpr):
        yield from operations(program)


def outline(jaxpr: Any) -> str:
    """A hash of the operations and numbers, which neither devices nor precision change."""
    return digest(np.bytes_(" ".join(operations(jaxpr))), literals(jaxpr, nested=True))
