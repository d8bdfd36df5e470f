"""Users' functions, fixed as they are now, with the arrays that they capture made into arguments.

`jit` knows a function by its identity. It would run old data for a bound method whose object has
changed, and compile again for each new lambda. A snapshot is known by the program that it traces.
"""

import contextvars
import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxagd._core import jaxprs
from jaxagd._core.fingerprint import digest, fingerprint
from jaxagd._core.node import Node, Opaque, static
from jaxagd._core.tree import PyTree

_requests: contextvars.ContextVar[list | None] = contextvars.ContextVar("requests", default=None)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Its constants are the snapshot's, at `places`."""

    key: Hashable
    places: tuple[int, ...]
    shapes: Hashable
    placement: Hashable
    output: Any
    lifts_numbers: bool
    function: Callable = dataclasses.field(compare=False)
    examples: tuple = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False)
    originals: tuple = dataclasses.field(compare=False)  # the constants, as they were traced
    precision: Any = dataclasses.field(compare=False)
    reshaped: dict = dataclasses.field(compare=False, default_factory=dict)  # by `_reshaped`
    variants: tuple["_Program", ...] = ()  # the same function on other shapes

    def __hash__(self) -> int:
        return hash(self.shapes)


class Snapshot(Opaque):
    """One or more functions of the same arguments, which share what they capture."""

    constants: tuple
    programs: tuple[_Program | Callable, ...] = static()

    @classmethod
    def live(cls, *functions: Callable) -> "Snapshot":
        """For functions that capture nothing, or whose arguments are not yet known."""
        return cls((), functions)

    def is_traced(self, which: int = 0) -> bool:
        return isinstance(self.programs[which], _Program)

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
                program = _freeze(program, examples, lifts_numbers)
                places = _pooled(program.originals, pool)
                originals = tuple(pool[place] for place in places)
                program = dataclasses.replace(program, places=places, originals=originals)
            programs.append(program)
        return Snapshot(tuple(pool), tuple(programs))

    def also_taken(self, requests: Sequence[tuple[Hashable, int, tuple]]) -> "Snapshot":
        """With traces for those calls in `calls_on_other_shapes` that were made of this snapshot.

        Two functions may agree on one shape and differ on another, so `jit` must see them all.
        """
        pool, programs = list(self.constants), list(self.programs)
        for shapes, which, examples in requests:
            program = programs[which] if which < len(programs) else None
            if isinstance(program, _Program) and program.shapes == shapes:
                variant = _reshaped(program, examples, self.constants)
                places = []
                for place, constant in zip(variant.places, variant.originals, strict=True):
                    places.append(len(pool) if place < 0 else place)
                    pool += [constant] * (place < 0)
                variants = (*program.variants, dataclasses.replace(variant, places=tuple(places)))
                programs[which] = dataclasses.replace(program, variants=variants)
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
        first = self.programs[which]
        if not isinstance(first, _Program):
            return first(*arguments)
        shapes, placement = _signature(arguments)
        program = next((p for p in (first, *first.variants) if p.shapes == shapes), None)
        if program is None:
            if (requests := _requests.get()) is not None:
                requests.append((first.shapes, which, _types(arguments)))
            program = _reshaped(first, arguments, self.constants)
        constants = [
            original if place < 0 else self.constants[place]
            for place, original in zip(program.places, program.originals, strict=True)
        ]
        jaxpr = program.jaxpr
        if placement != program.placement:
            jaxpr = _placed_otherwise(program, arguments)
        elif program.precision != jax.config.values["jax_default_matmul_precision"]:
            jaxpr = jaxprs.with_default_precision(jaxpr)
        captured, numbers = constants[: len(jaxpr.constvars)], constants[len(jaxpr.constvars) :]
        leaves = jax.tree.leaves(arguments)
        return program.output.unflatten(jax.core.eval_jaxpr(jaxpr, captured, *numbers, *leaves))


def calls_on_other_shapes(function: Callable, *arguments: PyTree) -> tuple:
    """The calls that `function` makes of snapshots with shapes that they were not traced on."""
    requests: list = []
    token = _requests.set(requests)
    try:
        jax.eval_shape(lambda *a: function(*a), *arguments)
    finally:
        _requests.reset(token)
    return tuple({(*call[:2], _signature(call[2])[0]): call for call in requests}.values())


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


class StaticFunction:
    """A function of one number, for a static field. It is equal to any that computes the same."""

    def __init__(self, function: Callable) -> None:
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._function, self._snapshots = function, {}
        for kind in {np.dtype(np.float32), jax.dtypes.canonicalize_dtype(float)}:
            self._snapshots[kind] = Snapshot.live(function).taken(np.ones((), kind))
        self._key = frozenset((s.programs, digest(*s.constants)) for s in self._snapshots.values())

    def __call__(self, number: jax.Array) -> Any:
        return self._snapshots.get(number.dtype, self._function)(number)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return StaticFunction, (self._function,)


def with_current_bindings(function: Callable) -> Callable:
    """For a function that is called later: a loop may give its variables new values before then."""
    if not isinstance(function, types.FunctionType):
        return function

    def copied(cell: types.CellType) -> types.CellType:
        try:
            return types.CellType(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            return cell

    cells, names = tuple(map(copied, function.__closure__ or ())), dict(function.__globals__)
    bound = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    bound.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(bound, function)


def _types(arguments: PyTree) -> PyTree:
    def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        options = {"weak_type": kind.weak_type, "manual_axis_type": kind.manual_axis_type}
        sharding = None if kind.sharding.mesh.empty else kind.sharding
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, **options)

    return jax.tree.map(type_of, arguments)


def _signature(arguments: PyTree) -> tuple[Hashable, Hashable]:
    """The shapes and dtypes, and how the arrays are spread over devices."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = list(map(jax.typeof, leaves))
    shapes = structure, tuple((kind.shape, kind.dtype) for kind in kinds)
    splits = (kind.sharding if any(kind.sharding.spec) else kind.sharding.mesh for kind in kinds)
    return shapes, tuple(zip(splits, (kind.manual_axis_type for kind in kinds), strict=True))


def _freeze(function: Callable, arguments: Sequence[PyTree], lifts_numbers: bool) -> _Program:
    """The program, whose constants have no places yet."""
    # The lambda is new, so JAX cannot answer from its cache.
    closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    numbers: list = []
    if lifts_numbers:
        jaxpr, numbers = jaxprs.with_numbers_as_inputs(jaxpr)
    # Under a user's own `jit`, the code tells apart functions that only differ on other shapes.
    code = getattr(function, "__code__", None)
    return _Program(
        (fingerprint(jaxpr), code and not lifts_numbers and (code.co_code, code.co_consts)),
        (),
        *_signature(arguments),
        jax.tree.structure(output),
        lifts_numbers,
        function,
        _types(arguments),
        jaxpr,
        (*closed.consts, *numbers),
        jax.config.values["jax_default_matmul_precision"],
    )


def _is_same(left: Any, right: Any) -> bool:
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return left is right
    return left.dtype == right.dtype and np.array_equal(left, right, left.dtype.kind == "f")


def _place(constant: Any, pool: Sequence) -> int | None:
    return next((index for index, known in enumerate(pool) if _is_same(constant, known)), None)


def _pooled(constants: Sequence, pool: list) -> tuple[int, ...]:
    """The places of the constants in the pool, which gains those that it lacks."""
    places, earlier = [], list(pool)
    for constant in constants:
        place = _place(constant, earlier)
        if place is None or place in places:
            place = len(pool)
            pool.append(np.array(constant) if isinstance(constant, np.ndarray) else constant)
        places.append(place)
    return tuple(places)


def _refusal(cause: str, fix: str = "Build a new Problem") -> ValueError:
    return ValueError(f"{cause}, and it must be traced again. {fix}, or pass the value in args.")


def _traced_again(program: _Program) -> tuple:
    """What the function captures today, if its program is still the same."""
    today = _freeze(program.function, program.examples, program.lifts_numbers)
    if jaxprs.outline(today.jaxpr) != jaxprs.outline(program.jaxpr):
        raise _refusal(
            "A number, shape or helper that your function captures has changed since the Problem "
            "was built"
        )
    return today.originals


def _placed_otherwise(program: _Program, arguments: tuple) -> Any:
    """The jaxpr for arguments of the same shapes on other devices. It has the same constants."""
    _traced_again(program)
    return _freeze(program.function, arguments, program.lifts_numbers).jaxpr


def _reshaped(program: _Program, arguments: tuple, pool: Sequence) -> _Program:
    """For other shapes, such as a minibatch's. A constant that is new to it has the place −1."""
    signature = _signature(arguments)
    if signature not in program.reshaped:
        today = _traced_again(program)
        new = _freeze(program.function, arguments, program.lifts_numbers)
        found = [_place(constant, today) for constant in new.originals]
        if len(found) == len(today):  # Equal constants each keep their own place.
            pairs = enumerate(zip(new.originals, today, strict=True))
            found = [i if _is_same(*pair) else found[i] for i, pair in pairs]
        lost = [i for i in range(len(today)) if i not in found]
        if None in found and not all(_is_alike(today[i], program.originals[i]) for i in lost):
            raise _refusal("An array that your function captures has changed since it was built")
        places = tuple(-1 if index is None else program.places[index] for index in found)
        originals = tuple(np.array(c) if isinstance(c, np.ndarray) else c for c in new.originals)
        program.reshaped[signature] = dataclasses.replace(new, places=places, originals=originals)
    new = program.reshaped[signature]
    derived = {np.shape(c) for place, c in zip(new.places, new.originals, strict=True) if place < 0}
    for place, original in zip(program.places, program.originals, strict=True):
        is_lost = place not in new.places and np.shape(original) in derived
        is_argument = isinstance(pool[place], jax.core.Tracer) and pool[place] is not original
        if is_lost and is_argument and _requests.get() is None:
            raise _refusal(
                "Your function does NumPy arithmetic on an array that it captures, the Problem "
                "is an argument of jit",
                "Use jax.numpy there",
            )
    return new


def _is_alike(left: Any, right: Any) -> bool:
    """Also for an array that the function builds anew at each call."""
    if isinstance(left, jax.core.Tracer) or isinstance(right, jax.core.Tracer):
        return left is right
    return left is right or digest(left) == digest(right)
