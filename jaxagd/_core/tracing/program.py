"""A traced function. The rest of the library passes it around, and never looks inside."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxagd._core.tracing import jax_internals, jaxprs
from jaxagd._core.tracing.structure import Parts, Structure, evaluate_with_numbers, parts_of
from jaxagd._core.tree import PyTree


class Summary(NamedTuple):
    """What tells a program from others, in any process."""

    structure: Structure
    numbers: list[float]
    numbers_outside_jit: list[float]  # Most of the others change with the version of JAX.
    has_callback: bool
    uses_jax_random: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """It maps its constants and the leaves of its arguments to its `output`."""

    jaxpr: Any
    output: PyTree  # shapes

    @classmethod
    def of(cls, function: Callable, *arguments: PyTree) -> tuple["Program", list]:
        """The program, and the arrays that the function captured."""
        # The lambda is new, so JAX cannot answer from its cache.
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        return cls(closed.jaxpr, output), list(closed.consts)

    def __call__(
        self, constants: Sequence, arguments: PyTree, numbers: Mapping[int, Array] | None = None
    ) -> PyTree:
        """`numbers` replaces those at its indices."""
        inputs = [*constants, *jax.tree.leaves(arguments)]
        return self.unflatten(evaluate_with_numbers(self.jaxpr, inputs, numbers or {}))

    def unflatten(self, results: Sequence) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @property
    def _parts(self) -> Parts:
        return parts_of(self.jaxpr, True)

    @property
    def structure(self) -> Structure:
        return self._parts.structure

    @property
    def numbers(self) -> tuple[bytes, ...]:
        """The single numbers that are written into it, at any depth."""
        return self._parts.numbers

    def number(self, index: int) -> np.ndarray:
        return np.frombuffer(self.numbers[index], self._parts.dtypes[index]).reshape(())

    def indices_of_floats_outside_jit(self) -> list[int]:
        """Most of the numbers inside a jitted function are JAX's own."""
        pairs = enumerate(zip(self._parts.dtypes, self._parts.is_inside_jit, strict=True))
        return [index for index, (kind, is_inside) in pairs if kind.kind == "f" and not is_inside]

    @functools.cached_property
    def summary(self) -> Summary:
        numbers = [self.number(index).item() for index in range(len(self.numbers))]
        pairs = zip(numbers, self._parts.is_inside_jit, strict=True)
        names = {name for name, _ in self.operations()}
        return Summary(
            structure=self.structure,
            numbers=[float(part) for number in numbers for part in (number.real, number.imag)],
            numbers_outside_jit=[
                float(number.real) for number, is_inside in pairs if not is_inside
            ],
            has_callback=any("callback" in name for name in names),
            uses_jax_random=not names.isdisjoint(jax_internals.RANDOM_DRAWS),
        )

    def operations(self) -> list[tuple[str, list]]:
        """Each name with its shapes. Neither devices nor precision change these."""
        return [
            (eqn.primitive.name, [getattr(v.aval, "shape", ()) for v in eqn.outvars])
            for eqn in jaxprs.all_equations(self.jaxpr, jax_internals.DEVICE_MOVES)
        ]

    def reads(self) -> list[bool]:
        """For each leaf of its arguments, whether the results depend on it."""
        return jax_internals.used_inputs(self.jaxpr)

    def inner_constants(self, of_solvers: bool = True) -> list:
        """The arrays that the programs inside it hold. Up to version 0.4, solvers were missed."""
        return [
            array
            for eqn in jaxprs.all_equations(self.jaxpr, () if of_solvers else jax_internals.SOLVERS)
            for inner in jaxprs.subjaxprs(eqn)
            for array in getattr(inner, "consts", ())
        ]

    def with_default_precision(self) -> "Program":
        """Products that name no precision get that of `jax.default_matmul_precision`."""
        cube = np.ones((1, 1, 1), np.float32)
        example = jax.make_jaxpr(lambda a: (lax.batch_matmul(a, a), lax.conv(a, a, (1,), "SAME")))
        defaults = {eqn.primitive: eqn.params.get("precision") for eqn in example(cube).eqns}

        def rewritten(value: Any) -> Any:
            if isinstance(value, tuple | list):
                return getattr(value, "_make", type(value))(map(rewritten, value))
            if not jaxprs.is_jaxpr(value):
                return value
            if jax_internals.open_jaxpr(value) is not value:
                return value.replace(jaxpr=rewritten(value.jaxpr))
            return value.replace(eqns=list(map(equation, value.eqns)))

        def equation(eqn: Any) -> Any:
            params = dict(eqn.params)
            for name, value in params.items():
                if any(jaxprs.jaxprs_in(value)):
                    params[name] = rewritten(value)
            if params.get("precision", ()) is None:
                params["precision"] = defaults.get(eqn.primitive)
            return eqn.replace(params=params)

        return Program(rewritten(self.jaxpr), self.output)
