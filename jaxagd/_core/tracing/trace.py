"""One function, traced on arguments of one signature. A `Snapshot` pools its captured arrays."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing import vectorized
from jaxagd._core.tracing.program import Program
from jaxagd._core.tracing.structure import Structure
from jaxagd._core.tree import PyTree

NOT_POOLED = -1
_copies: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class Trace:
    which: int  # of the snapshot's functions
    structure: Structure
    numbers: tuple[bytes | None, ...]  # None for one that is an argument
    code: Hashable  # Under a user's `jit`, it tells apart functions that differ on other shapes.
    signature: Hashable
    placement: Hashable
    output: Hashable
    indices: tuple[int, ...]  # of its constants in the pool
    program: Program = dataclasses.field(compare=False)
    function: Callable = dataclasses.field(compare=False)
    examples: tuple = dataclasses.field(compare=False)
    constants: tuple = dataclasses.field(compare=False)  # as they were when it was traced
    precision: Any = dataclasses.field(compare=False)
    is_x64: bool = dataclasses.field(compare=False)
    # Its function holds a study's vectorized axis, and cannot be called once that has been bound.
    is_vectorized: bool = dataclasses.field(compare=False)
    other_shapes: dict = dataclasses.field(compare=False, default_factory=dict)  # a cache

    @classmethod
    def of(cls, function: Callable, arguments: tuple, which: int) -> "Trace":
        program, constants = Program.of(function, *arguments)
        code = getattr(function, "__code__", None)
        return cls(
            which=which,
            structure=program.structure,
            numbers=program.numbers,
            code=code and (code.co_code, code.co_consts),
            signature=tree.signature(arguments),
            placement=_placement(arguments),
            output=jax.tree.structure(program.output),
            indices=(NOT_POOLED,) * len(constants),
            program=program,
            function=function,
            examples=types_of(arguments),
            constants=tuple(map(_frozen, constants)),
            precision=jax.config.values["jax_default_matmul_precision"],
            is_x64=jax.dtypes.canonicalize_dtype(float) == np.float64,
            is_vectorized=any(map(vectorized.is_vectorized, constants)),
        )

    def __hash__(self) -> int:
        return hash(self.structure)

    def __call__(self, pool: Sequence, arguments: tuple, numbers: Mapping[int, Any]) -> PyTree:
        pairs = zip(self.indices, self.constants, strict=True)
        constants = [own if index == NOT_POOLED else pool[index] for index, own in pairs]
        program = self.program
        if _placement(arguments) != self.placement and not self.is_vectorized:
            self._constants_today()
            program = Program.of(self.function, *arguments)[0]
            if numbers and program.numbers != self.program.numbers:
                raise refusal("Your function depends on its devices", "Keep to one mesh")
        elif self.precision != jax.config.values["jax_default_matmul_precision"]:
            program = program.with_default_precision()
        return program(constants, arguments, numbers)

    def pooled(self, pool: list) -> "Trace":
        """With its constants in the pool, which gains those that it lacks."""
        indices, earlier = [], list(pool)
        for constant in self.constants:
            index = _index_of(constant, earlier)
            if index is None or index in indices:
                index = len(pool)
                pool.append(constant)
            indices.append(index)
        constants = tuple(pool[index] for index in indices)
        return dataclasses.replace(self, indices=tuple(indices), constants=constants)

    @functools.cached_property
    def without_any_numbers(self) -> "Trace":
        """It serves only to be compared."""
        return dataclasses.replace(self, numbers=(), code=None)

    def without_numbers(self, indices: Iterable[int]) -> "Trace":
        """Those must then be given at each call."""
        numbers: list = list(self.numbers)
        for index in indices:
            numbers[index] = None
        return dataclasses.replace(self, numbers=tuple(numbers))

    def numbers_at(self, indices: Iterable[int]) -> dict[int, np.ndarray]:
        return {index: self.program.number(index) for index in indices}

    def reshaped(self, arguments: tuple) -> "Trace":
        """For other shapes, such as a minibatch's. A constant that is new to it is not pooled."""
        key = tree.signature(arguments), _placement(arguments)
        if key not in self.other_shapes:
            self.other_shapes[key] = self._reshaped(arguments)
        return self.other_shapes[key]

    def _reshaped(self, arguments: tuple) -> "Trace":
        today, new = self._constants_today(), Trace.of(self.function, arguments, self.which)
        found = [_index_of(constant, today) for constant in new.constants]
        if len(found) == len(today):  # Equal constants each keep their own index.
            pairs = enumerate(zip(new.constants, today, strict=True))
            found = [i if _is_same(*pair) else found[i] for i, pair in pairs]
        unused = [i for i in range(len(today)) if i not in found]
        if None in found and not all(_is_alike(today[i], self.constants[i]) for i in unused):
            raise refusal("An array that your function captures has changed since it was built")
        indices = tuple(NOT_POOLED if i is None else self.indices[i] for i in found)
        return dataclasses.replace(new, indices=indices)

    def _constants_today(self) -> tuple:
        """What the function captures now. It raises if the program is no longer the same."""
        if self.is_vectorized and not any(map(vectorized.is_vectorized, self.constants)):
            raise refusal("Your function is called on new shapes", "Remove its axis from vectorize")
        with jax.enable_x64(self.is_x64):  # Optima are found in float64, whatever the user has set.
            today = Trace.of(self.function, self.examples, self.which)
        new, old = today.program, self.program
        if (new.numbers, new.operations()) != (old.numbers, old.operations()):
            raise refusal(
                "A number, shape or helper that your function captures has changed since the "
                "Problem was built"
            )
        return today.constants


def refusal(cause: str, fix: str = "Build a new Problem") -> ValueError:
    return ValueError(f"{cause}, and it must be traced again. {fix}, or pass the value in args.")


def types_of(arguments: PyTree) -> PyTree:
    def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        options = {"weak_type": kind.weak_type, "manual_axis_type": kind.manual_axis_type}
        sharding = None if kind.sharding.mesh.empty else kind.sharding
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, **options)

    return jax.tree.map(type_of, arguments)


def _frozen(constant: Any) -> Any:
    """A copy, if the user could write to it. The experiments of a study share equal ones."""
    if not isinstance(constant, np.ndarray):
        return constant
    copy = np.array(constant, order="C")
    content = copy.reshape(-1).view(np.uint8)
    key = copy.shape, copy.dtype, content[:: len(content) // 256 | 1].tobytes()
    known = _copies.setdefault(key, copy)
    return known if np.array_equal(known.reshape(-1).view(np.uint8), content) else copy


def _placement(arguments: PyTree) -> Hashable:
    """How the arrays are spread over devices."""
    kinds = list(map(jax.typeof, jax.tree.leaves(arguments)))
    splits = (kind.sharding if any(kind.sharding.spec) else kind.sharding.mesh for kind in kinds)
    return tuple(zip(splits, (kind.manual_axis_type for kind in kinds), strict=True))


def _is_same(left: Any, right: Any) -> bool:
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return left is right
    return left.dtype == right.dtype and np.array_equal(left, right, left.dtype.kind == "f")


def _index_of(constant: Any, pool: Sequence) -> int | None:
    return next((index for index, known in enumerate(pool) if _is_same(constant, known)), None)


def _is_alike(left: Any, right: Any) -> bool:
    """Also for an array that the function builds anew at each call."""
    return left is right or (
        not tree.is_traced((left, right)) and tree.digest(left) == tree.digest(right)
    )
