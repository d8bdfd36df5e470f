"""Users' functions, fixed as they are now, with the arrays that they capture made into arguments.

`jit` knows a function by its identity. It would run old data for a bound method whose object has
changed, and compile again for each new lambda. A snapshot is known by the program that it traces.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxagd._core.fingerprint import fingerprint, literals
from jaxagd._core.node import Node, Opaque, static
from jaxagd._core.tree import PyTree


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Its constants are the snapshot's, at `places`."""

    key: Hashable
    places: tuple[int, ...]
    signature: Hashable
    output: Any
    lifts_numbers: bool
    function: Callable = dataclasses.field(compare=False)
    examples: tuple = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False)

    def __hash__(self) -> int:
        return hash(self.signature)


class Snapshot(Opaque):
    """One or more functions of the same arguments, which share what they capture."""

    constants: tuple
    programs: tuple[_Program | Callable, ...] = static()

    @classmethod
    def live(cls, *functions: Callable) -> "Snapshot":
        """For functions that capture nothing, or whose arguments are not yet known."""
        return cls((), functions)

    @property
    def is_taken(self) -> bool:
        return all(isinstance(program, _Program) for program in self.programs)

    def beside(self, function: Callable) -> "Snapshot":
        return Snapshot(self.constants, (*self.programs, function))

    def taken(self, *examples: PyTree, lifts_numbers: bool = False) -> "Snapshot":
        """The snapshot with its functions traced on arguments like these.

        With `lifts_numbers`, single numbers become arguments as captured arrays do. Functions that
        differ only in those then share a program.
        """
        pool, programs = list(self.constants), []
        for program in self.programs:
            if not isinstance(program, _Program):
                program = _freeze(program, examples, pool, lifts_numbers)
            programs.append(program)
        return Snapshot(tuple(pool), tuple(programs))

    def function(self, which: int = 0) -> Callable:
        """A function as it was given."""
        program = self.programs[which]
        return program.function if isinstance(program, _Program) else program

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled."""
        return Snapshot.live, tuple(map(self.function, range(len(self.programs))))

    def output_shapes(self, which: int = 0) -> PyTree:
        program: Any = self.programs[which]
        avals = (variable.aval for variable in program.jaxpr.outvars)
        return program.output.unflatten(
            jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding) for a in avals
        )

    def __call__(self, *arguments: PyTree, which: int = 0) -> PyTree:
        program = self.programs[which]
        if not isinstance(program, _Program):
            return program(*arguments)
        jaxpr, output = program.jaxpr, program.output
        constants = [self.constants[place] for place in program.places]
        if _signature(arguments) != program.signature:
            jaxpr, constants, output = _retrace(program, constants, arguments)
        captured, numbers = constants[: len(jaxpr.constvars)], constants[len(jaxpr.constvars) :]
        leaves = jax.tree.leaves(arguments)
        return output.unflatten(jax.core.eval_jaxpr(jaxpr, captured, *numbers, *leaves))


class HoldsFunctions:
    """For a node whose fields are snapshots of a user's functions."""

    def traced_on(self: Any, **examples: tuple) -> Any:
        """A copy in which each named field has been traced on the given arguments."""
        fields = {name: getattr(self, name) for name in examples}
        taken = {name: field.taken(*examples[name]) for name, field in fields.items() if field}
        return dataclasses.replace(self, **taken)

    def __setstate__(self, state: dict) -> None:
        for name, value in state.items():
            is_bare = callable(value) and not isinstance(value, Node)  # in a pickle of version 0.1
            vars(self)[name] = Snapshot.live(value) if is_bare else value


def _signature(arguments: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    types = map(jax.typeof, leaves)
    return structure, tuple((t.shape, t.dtype, t.sharding, t.manual_axis_type) for t in types)


def _trace(
    function: Callable, arguments: Sequence[PyTree], lifts_numbers: bool
) -> tuple[Any, list, Any]:
    # The lambda is new, so JAX cannot answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    jaxpr, numbers = _with_numbers_as_inputs(closed.jaxpr) if lifts_numbers else (closed.jaxpr, [])
    return jaxpr, [*closed.consts, *numbers], jax.tree.structure(shapes)


def _with_numbers_as_inputs(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    inputs, numbers = [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.shape:
            return atom
        inputs.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))
        return inputs[-1]

    eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in jaxpr.eqns]
    outvars, names = list(map(lifted, jaxpr.outvars)), jaxpr.debug_info.with_unknown_names()
    invars = [*inputs, *jaxpr.invars]
    return jaxpr.replace(invars=invars, eqns=eqns, outvars=outvars, debug_info=names), numbers


def _is_same(left: Any, right: Any) -> bool:
    on_host = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
    return left.dtype == right.dtype and np.array_equal(left, right) if on_host else left is right


def _place(constant: Any, pool: Sequence) -> int | None:
    return next((index for index, known in enumerate(pool) if _is_same(constant, known)), None)


def _freeze(function: Callable, examples: tuple, pool: list, lifts_numbers: bool) -> _Program:
    jaxpr, constants, output = _trace(function, examples, lifts_numbers)
    places, earlier = [], list(pool)
    for constant in constants:
        place = _place(constant, earlier)
        if place is None or place in places:
            place = len(pool)
            pool.append(np.array(constant) if isinstance(constant, np.ndarray) else constant)
        places.append(place)
    shapes = jax.tree.map(jax.typeof, examples)
    key, signature = fingerprint(jaxpr), _signature(examples)
    return _Program(key, tuple(places), signature, output, lifts_numbers, function, shapes, jaxpr)


def _retrace(program: _Program, kept: list, arguments: tuple) -> tuple[Any, list, Any]:
    """For other shapes, such as a minibatch: a new trace, given the constants that were kept."""
    unchanged, today, _ = _trace(program.function, program.examples, program.lifts_numbers)
    if list(map(np.shape, today)) != list(map(np.shape, kept)) or not np.array_equal(
        literals(unchanged), literals(program.jaxpr), equal_nan=True
    ):
        raise ValueError(
            "A number or shape that your function captures has changed since the Problem was "
            "built, and the function must now be traced again. Build a new Problem, or pass the "
            "value through args."
        )
    jaxpr, constants, output = _trace(program.function, arguments, program.lifts_numbers)

    def as_kept(index: int, constant: Any) -> Any:
        in_order = len(constants) == len(kept) and np.shape(constant) == np.shape(kept[index])
        place = index if in_order else _place(constant, today)
        return constant if place is None else kept[place]

    return jaxpr, [as_kept(*numbered) for numbered in enumerate(constants)], output
