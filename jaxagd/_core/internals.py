"""Every use of JAX's internals and of XLA's options. `tests/test_internals.py` checks each.

The rest of the package passes a `Program` around, and never looks inside one.
"""

import collections
import dataclasses
import functools
import hashlib
import itertools
import math
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src import config
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxagd._core import branch, tree
from jaxagd._core.tree import PyTree

# For a program that runs for less time than it would take to optimise.
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Later versions have only the emitters that compile slowly.
    QUICK["xla_cpu_use_fusion_emitters"] = False
# It saves copying the state at each step. Vectors of 512 bits are not asked for, since the XLA of
# JAX 0.10 then computes arctan wrongly.
HOT_LOOP: dict[str, Any] = {"xla_cpu_copy_insertion_use_region_analysis": True}
# Where each core has a chunk of its own, splitting an operation between cores only costs.
ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}

_WITH_RULES = frozenset(["custom_jvp_call", "custom_vjp_call"])
# These are new objects in every trace, so what they compute is compared instead.
_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"])

current_trace = core.get_opaque_trace_state
outside_transformations = jax.core.eval_context
tracing_context = config.trace_context  # all the settings that a trace depends on


def is_outside_transformations() -> bool:
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def elementwise_primitive(name: str, function: Callable, results: int) -> Any:
    """A function of integer arrays of one dtype, as one operation. They broadcast as in lax."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True

    def abstract(*kinds: Any) -> list:
        return [functools.reduce(lambda a, b: lax.xor_p.abstract_eval(a, b)[0], kinds)] * results

    def batched(args: tuple, axes: tuple) -> tuple:
        pairs = zip(args, axes, strict=True)
        args = tuple(a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        rank = max(a.ndim for a in args)
        args = tuple(lax.expand_dims(a, range(a.ndim, rank)) for a in args)
        return primitive.bind(*tree.varying(args)), [0] * results

    primitive.def_impl(function)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(function))
    batching.primitive_batchers[primitive] = batched
    return primitive


def stablehlo_of(traced: Any, platform: str, custom_calls: Mapping[Any, str]) -> Any:
    """Its MLIR module, in which each of these elementwise primitives stays one custom call.

    Its operands are not broadcast.
    """

    def rule(target: str, context: Any, *args: Any) -> Any:
        shape = context.avals_out[0].shape
        kinds = [ir.RankedTensorType.get(shape, args[0].type.element_type)] * len(context.avals_out)
        return stablehlo.CustomCallOp(kinds, args, target).results

    rules: Any = tuple((p, functools.partial(rule, target)) for p, target in custom_calls.items())
    options = mlir.LoweringParameters(override_lowering_rules=rules, hoist_constants_as_args=False)
    return traced.lower(lowering_platforms=(platform,), _private_parameters=options).compiler_ir()


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _inner(eqn: Any) -> list[Any]:
    values = (v for p in eqn.params.values() for v in (p if type(p) in (tuple, list) else [p]))
    return [value for value in values if hasattr(value, "eqns")]


def _all_equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _inner(eqn):
            yield from _all_equations(inner)


def _is_number(atom: Any) -> bool:
    kind = atom.aval
    return isinstance(atom, core.Literal) and not kind.shape and kind.dtype != jax.dtypes.float0


def _once_for_each_jaxpr(function: Callable) -> Callable:
    """A jitted function brings the same jaxpr into every program that calls it."""
    found: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

    def cached(jaxpr: Any, *options: Any) -> Any:
        known = found.setdefault(jaxpr, {})
        if options not in known:
            known[options] = function(jaxpr, *options)
        return known[options]

    return cached


# Telling programs apart


class Outline:
    """A program without its numbers. There is one object for each, so `is` compares them."""

    _known: ClassVar[weakref.WeakValueDictionary] = weakref.WeakValueDictionary()

    def __init__(self, key: Hashable) -> None:
        self._key = key

    @functools.cached_property
    def _text(self) -> str:
        text = repr(self._key)
        digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest()
        return digest + " with a callback" * ("callback" in text)

    def __repr__(self) -> str:
        """The same in any process with this version of JAX."""
        return self._text


class _Reading(NamedTuple):
    outline: Outline
    numbers: tuple[bytes, ...]
    dtypes: tuple[np.dtype, ...]
    is_own: tuple[bool, ...]  # False inside a jitted function, such as one of jax.numpy's


@_once_for_each_jaxpr
def _read(closed: Any, with_rules: bool) -> _Reading:
    jaxpr, names = _open(closed), collections.defaultdict[Any, int](itertools.count().__next__)
    numbers: list[bytes] = []
    dtypes: list[np.dtype] = []
    is_own: list[bool] = []

    def name(atom: Any) -> Hashable:
        if _is_number(atom):
            numbers.append(np.asarray(atom.val, atom.aval.dtype).tobytes())
            dtypes.append(atom.aval.dtype)
            is_own.append(True)
            return atom.aval
        return atom.aval, tree.digest(atom.val) if isinstance(atom, core.Literal) else names[atom]

    def option(value: Any, eqn: Any) -> Hashable:
        if type(value) in (tuple, list):
            return tuple(option(part, eqn) for part in value)
        if isinstance(value, np.ndarray | jax.Array):
            return object() if tree.is_traced(value) else (value.dtype, tree.digest(value))
        if not hasattr(value, "eqns"):
            return value if isinstance(value, Hashable) else object()
        inner, held = _read(value, with_rules), option(getattr(value, "consts", ()), eqn)
        if not _can_rebuild(eqn):
            return inner.outline, held, inner.numbers
        numbers.extend(inner.numbers)
        dtypes.extend(inner.dtypes)
        is_own.extend(inner.is_own if eqn.primitive.name != "jit" else [False] * len(inner.is_own))
        return inner.outline, held

    def equation(eqn: Any) -> Hashable:
        primitive, atoms = eqn.primitive.name, tuple(map(name, (*eqn.invars, *eqn.outvars)))
        options = tuple((k, option(v, eqn)) for k, v in eqn.params.items() if k not in _RULES)
        if with_rules and primitive in _WITH_RULES and (pulled := _pullback(eqn)) is not None:
            options += (("derivative", (_read(pulled, False)[:2], option(pulled.consts, eqn))),)
        return eqn.primitive, atoms, options

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    key = (inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars)))
    outline = Outline._known.setdefault(key, Outline(key))
    return _Reading(outline, tuple(numbers), tuple(dtypes), tuple(is_own))


def _pullback(eqn: Any) -> Any:
    """The traced derivative of a call with a custom rule, or None if it has none."""

    def is_real(array: Array) -> bool:
        return jnp.issubdtype(array.dtype, jnp.inexact)

    def pulled_back(*arguments: Array) -> PyTree:
        def call(free: dict) -> list:
            return list(filter(is_real, _bound(eqn, tree.with_leaves(arguments, free))))

        free = itertools.islice(enumerate(arguments), eqn.params["num_consts"], None)
        results, pull = jax.vjp(call, {place: a for place, a in free if is_real(a)})
        return pull(results)

    types = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars)
    try:
        return jax.make_jaxpr(pulled_back)(*types)
    except Exception:  # The rule is the user's, and may refuse in any way.
        return None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A traced function, from its constants and the leaves of its arguments to its `output`."""

    jaxpr: Any
    output: PyTree  # shapes

    @classmethod
    def of(cls, function: Callable, *arguments: PyTree) -> tuple["Program", list]:
        """The program, and the arrays that the function captured."""
        # The lambda is new, so JAX cannot answer from its cache.
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        constants, jaxpr = list(closed.consts), closed.jaxpr
        return cls(jaxpr, output), constants

    @property
    def outline(self) -> Outline:
        return _read(self.jaxpr, True).outline

    @property
    def numbers(self) -> tuple[bytes, ...]:
        """The single numbers that are written into it, at any depth."""
        return _read(self.jaxpr, True).numbers

    def number(self, place: int) -> np.ndarray:
        reading = _read(self.jaxpr, True)
        return np.frombuffer(reading.numbers[place], reading.dtypes[place]).reshape(())

    def own_numbers(self) -> list[float]:
        """Without those inside jitted functions, which change with the version of JAX."""
        places = itertools.compress(itertools.count(), _read(self.jaxpr, True).is_own)
        return [float(np.real(self.number(place))) for place in places]

    def __repr__(self) -> str:
        """The same in any process with this version of JAX."""
        return f"{self.outline} {hashlib.sha256(b''.join(self.numbers)).hexdigest()}"

    def places_of_own_floats(self) -> tuple[int, ...]:
        pairs = enumerate(zip(*_read(self.jaxpr, True)[2:], strict=True))
        return tuple(place for place, (kind, is_own) in pairs if is_own and kind.kind == "f")

    def operations(self) -> list[tuple]:
        """Each with its shapes. Neither devices nor precision change these."""
        moves = ("pvary", "reshard", "mesh_cast", "sharding_constraint")
        return [
            (eqn.primitive.name, [getattr(v.aval, "shape", ()) for v in eqn.outvars])
            for eqn in _all_equations(self.jaxpr)
            if eqn.primitive.name not in moves
        ]

    def reads(self) -> list[bool]:
        """For each leaf of its arguments, whether the results depend on it."""
        wanted = [True] * len(self.jaxpr.outvars)
        return partial_eval.dce_jaxpr(self.jaxpr, wanted)[1][-len(self.jaxpr.invars) :]

    def calls_python(self) -> bool:
        """Whether it keeps a function, which may later read or write the user's objects."""
        names = (eqn.primitive.name for eqn in _all_equations(self.jaxpr))
        return any("callback" in name or name == "custom_vjp_call" for name in names)

    def held_arrays(self) -> list:
        """The constants of the programs inside it."""
        inner = (program for eqn in _all_equations(self.jaxpr) for program in _inner(eqn))
        return [array for program in inner for array in getattr(program, "consts", ())]

    def __call__(
        self, constants: Sequence, arguments: PyTree, numbers: Mapping[int, Array] | None = None
    ) -> PyTree:
        """`numbers` replaces those at its places."""
        results = _with_numbers(
            self.jaxpr, [*constants, *jax.tree.leaves(arguments)], numbers or {}
        )
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    def with_default_precision(self) -> "Program":
        """Products that name no precision get that of `jax.default_matmul_precision`."""
        cube = np.ones((1, 1, 1), np.float32)
        example = jax.make_jaxpr(lambda a: (lax.batch_matmul(a, a), lax.conv(a, a, (1,), "SAME")))
        defaults = {eqn.primitive: eqn.params.get("precision") for eqn in example(cube).eqns}

        def rewritten(value: Any) -> Any:
            if type(value) in (tuple, list):
                return type(value)(map(rewritten, value))
            if not hasattr(value, "eqns"):
                return value
            if _open(value) is not value:
                return value.replace(jaxpr=rewritten(value.jaxpr))
            return value.replace(eqns=list(map(equation, value.eqns)))

        def equation(eqn: Any) -> Any:
            options = {name: rewritten(value) for name, value in eqn.params.items()}
            if options.get("precision", ()) is None:
                options["precision"] = defaults.get(eqn.primitive)
            return eqn.replace(params=options)

        return Program(rewritten(self.jaxpr), self.output)


# Running a program again, with changes


def _bound(eqn: Any, arguments: Sequence) -> list:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def _evaluated(
    jaxpr: Any, arguments: Sequence, apply: Callable, literal: Callable = lambda atom: atom.val
) -> list:
    """`arguments` may leave out the constants of a closed jaxpr. `apply` computes an equation."""
    inputs = [*_open(jaxpr).constvars, *_open(jaxpr).invars]
    held = jaxpr.consts if len(arguments) < len(inputs) else ()
    values = dict(zip(inputs, (*held, *arguments), strict=True))

    def value(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(value, eqn.invars))), strict=True))
    return list(map(value, _open(jaxpr).outvars))


def _scan_inputs(eqn: Any) -> tuple[int, int]:
    """How many of them are constant, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def _can_rebuild(eqn: Any) -> bool:
    """A loop that was vmapped has a test for each member, and `while_loop` takes no such test."""
    if eqn.primitive.name == "while":
        return not eqn.params["cond_jaxpr"].out_avals[0].shape
    return eqn.primitive.name in ("jit", "remat2", "scan", "cond")


def _rebuilt(eqn: Any, arguments: list, bodies: Sequence[Callable], zero: PyTree) -> tuple:
    """The equation with these functions for its inner programs.

    Each returns its results and something like `zero`, which is added up over all their calls.
    """
    name, options = eqn.primitive.name, eqn.params
    zero = tree.varying(zero, arguments)

    def call(which: int, total: PyTree, *arguments: Array) -> tuple:
        results, more = bodies[which](*arguments)
        return results, jax.tree.map(jnp.add, total, more)

    if name == "scan":
        fixed, carried = _scan_inputs(eqn)

        def turn(carry: tuple, rows: list) -> tuple:
            results, total = call(0, carry[1], *arguments[:fixed], *carry[0], *rows)
            return (results[:carried], total), results[carried:]

        start, rows = (arguments[fixed:][:carried], zero), arguments[fixed + carried :]
        how = {name: options[name] for name in ("length", "reverse", "unroll")}
        stacks: list
        (end, total), stacks = lax.scan(turn, start, rows, **how)
        return [*end, *stacks], total
    if name == "while":
        test = int(_inner(eqn)[1] is options["cond_jaxpr"])
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def tested(state: list, total: PyTree) -> tuple:
            return state, *call(test, total, *arguments[:first], *state)

        def turned(carry: tuple) -> tuple:
            return tested(*call(1 - test, carry[2], *arguments[first:second], *carry[0]))

        start = tested(arguments[second:], zero)
        return lax.while_loop(lambda carry: carry[1][0], turned, start)[::2]
    branches = [functools.partial(call, which, zero) for which in range(len(bodies))]
    if name != "cond":
        return (jax.checkpoint(branches[0]) if name == "remat2" else branches[0])(*arguments)
    index, *operands = arguments
    if platforms := options.get("branches_platforms"):
        pairs = zip(platforms, branches, strict=True)
        named = {name: each for names, each in pairs for name in names or ["default"]}
        return lax.platform_dependent(*operands, **named)
    if zero is not None and _is_rare(eqn):
        return branch.rarely(index > 0, branches[1], operands, branches[0](*operands))
    return lax.switch(index, branches, *operands)


def _with_numbers(jaxpr: Any, arguments: Sequence, numbers: Mapping[int, Array]) -> list:
    """Places are counted in the order of `_read`."""
    if not numbers:
        return _evaluated(jaxpr, arguments, _bound)
    place = 0

    def literal(atom: Any) -> Any:
        nonlocal place
        place += _is_number(atom)
        return numbers.get(place - 1, atom.val) if _is_number(atom) else atom.val

    def body(inner: Any, own: dict) -> Callable:
        return lambda *arguments: (_with_numbers(inner, arguments, own), None)

    def apply(eqn: Any, arguments: list) -> list:
        nonlocal place
        owns = []
        for inner in _inner(eqn) if _can_rebuild(eqn) else ():
            first, place = place, place + len(_read(inner, True).numbers)
            owns.append({at - first: n for at, n in numbers.items() if first <= at < place})
        if not any(owns):
            return _bound(eqn, arguments)
        return _rebuilt(eqn, arguments, list(map(body, _inner(eqn), owns)), None)[0]

    return _evaluated(jaxpr, arguments, apply, literal)


# Adding up the prices of a program's calls

Price = tuple[float, ...]  # Infinity stands for unknown, since NaN would not equal itself.
Counter = tuple[Price, str]  # the price of what it counts, and its dtype
_mark = core.Primitive("priced")
_mark.multiple_results = True
_mark.def_impl(lambda times, *values, **_: values)
_mark.def_abstract_eval(lambda times, *values, **_: values)
mlir.register_lowering(_mark, lambda context, times, *values, **_: values)


def _mark_jvp(primals: tuple, tangents: tuple, *, prices: tuple, is_rare: bool) -> tuple:
    return _mark.bind(*primals, prices=prices[-1:], is_rare=is_rare), list(tangents[1:])


def _mark_batched(arguments: tuple, axes: tuple, *, prices: tuple, is_rare: bool) -> tuple:
    times, *values = arguments
    if axes[0] is None:
        size = next(
            a.shape[axis] for a, axis in zip(values, axes[1:], strict=True) if axis is not None
        )
        prices = tuple(_total([price], size) for price in prices)
    times = times if axes[0] is None else times.sum(dtype=times.dtype)
    return _mark.bind(times, *values, prices=prices, is_rare=is_rare), axes[1:]


ad.primitive_jvps[_mark], batching.primitive_batchers[_mark] = _mark_jvp, _mark_batched


def priced(value: PyTree, *prices: Price, times: Any = None) -> PyTree:
    """`value`, marked as having cost the first price, or the last if it is differentiated."""
    leaves, structure = jax.tree.flatten(value)
    times = np.int32(1) if times is None else lax.stop_gradient(times)
    return jax.tree.unflatten(structure, _mark.bind(times, *leaves, prices=prices, is_rare=False))


def rare_cond(flag: Array, then: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`, which `counted` turns into `branch.rarely`. Until then it is cheap to trace."""

    def marked() -> PyTree:
        _mark.bind(np.int32(1), prices=((),), is_rare=True)
        return then()

    return lax.cond(flag, marked, otherwise)


def _total(prices: Sequence[Price], times: int = 1) -> Price:
    """Empty if it is zero."""
    sums = tuple(times * sum(part) for part in itertools.zip_longest(*prices, fillvalue=0))
    return sums if times and any(sums) else ()


def _is_rare(eqn: Any) -> bool:
    inside = _inner(eqn)[-1].eqns if eqn.primitive.name == "cond" else ()
    return any(each.primitive is _mark and each.params["is_rare"] for each in inside)


class Tally(NamedTuple):
    fixed: Price  # paid at every call of the program
    counters: tuple[Counter, ...]  # for what depends on the numbers that it is given
    has_rare_branch: bool = False


def _tally_of_equation(eqn: Any) -> Tally:
    if eqn.primitive is _mark:
        price, times = _total(eqn.params["prices"][:1]), eqn.invars[0]
        if isinstance(times, core.Literal) or not price:
            return Tally(_total([price], getattr(times, "val", np.int32(0)).item()), ())
        return Tally((), ((price, times.aval.dtype.name),))
    name, inner = eqn.primitive.name, list(map(_tally, _inner(eqn)))
    counters = tuple(counter for part in inner for counter in part.counters)
    fixed = [part.fixed for part in inner if part.fixed]
    if (
        eqn.params.get("name") == _jaxagd_counted.__name__
    ):  # It is a whole run, as in a bilevel problem.
        return Tally((), ())
    if not _can_rebuild(eqn):
        is_plain_call = name.endswith("_call") and not counters
        unknown = [tuple(p and math.inf for p in price) for price in (*fixed, *dict(counters))]
        return Tally(_total(fixed if is_plain_call else unknown), ())
    is_rare = _is_rare(eqn) or any(part.has_rare_branch for part in inner)
    if name in ("cond", "while"):
        return Tally((), counters + tuple((price, "int32") for price in fixed), is_rare)
    return Tally(_total(fixed, eqn.params.get("length", 1)), counters, is_rare)


@_once_for_each_jaxpr
def _tally(jaxpr: Any) -> Tally:
    fixed, counters, rare = zip(Tally((), ()), *map(_tally_of_equation, jaxpr.eqns), strict=True)
    return Tally(_total(fixed), tuple(sorted(set(itertools.chain(*counters)))), any(rare))


def _with_counts(jaxpr: Any, arguments: Sequence, counts: dict[Counter, Array]) -> list:
    """The results. `counts` is added to."""

    def apply(eqn: Any, arguments: list) -> list:
        own = _tally_of_equation(eqn)
        if not own.counters and not own.has_rare_branch:
            return _bound(eqn, arguments)
        if eqn.primitive is _mark:
            counts[own.counters[0]] += arguments[0]
            return arguments[1:]
        zero = {counter: np.zeros((), counter[1]) for counter in own.counters}

        def body(inner: Any, *arguments: Array) -> tuple:
            found, paid = dict[Counter, Any](zero), (_tally(inner).fixed, "int32")
            if paid[0] and eqn.primitive.name in ("cond", "while"):
                found[paid] = np.int32(1)
            return _with_counts(inner, arguments, found), found

        bodies = [functools.partial(body, inner) for inner in _inner(eqn)]
        results, found = _rebuilt(eqn, arguments, bodies, zero)
        counts.update({counter: counts[counter] + more for counter, more in found.items()})
        return results

    return _evaluated(jaxpr, arguments, apply)


def tally(function: Callable, *arguments: PyTree) -> Tally:
    return _tally(Program.of(function, *arguments)[0].jaxpr)


def _jaxagd_counted(function: Callable, *arguments: PyTree) -> tuple[PyTree, dict[Counter, Array]]:
    """What the function returns, and the counts for its `tally`."""
    program, constants = Program.of(function, *arguments)
    counts: Any = {key: np.zeros((), key[1]) for key in _tally(program.jaxpr).counters}
    results = _with_counts(program.jaxpr, [*constants, *jax.tree.leaves(arguments)], counts)
    return jax.tree.unflatten(jax.tree.structure(program.output), results), counts


counted = jax.jit(_jaxagd_counted, static_argnums=0)


# The memory that a program touches


class Traffic(NamedTuple):
    """Bytes."""

    own: int  # that it computes from its first argument, and holds at once
    shared: int  # of the other arrays that it streams through that computation
    moved: float  # in all. Infinite with a loop of unknown length.


def traffic(function: Callable, own: PyTree, *shared: PyTree) -> Traffic:
    jaxpr = Program.of(function, own, *shared)[0].jaxpr
    sizes: list[int] = []
    streamed: dict[Any, int] = {}

    def walk(jaxpr: Any, owned: set, origins: dict) -> float:
        moved = 0.0
        for eqn in jaxpr.eqns:
            inputs, inside = list(_variables(eqn.invars)), 0.0
            for inner in map(_open, _inner(eqn)):
                pairs = zip(inner.invars[::-1], eqn.invars[::-1], strict=False)
                passed = {name: given for name, given in pairs if isinstance(given, core.Var)}
                names = {name: origins.get(given, given) for name, given in passed.items()}
                inside += walk(inner, {n for n, given in passed.items() if given in owned}, names)
            if not owned.isdisjoint(inputs):
                owned.update(eqn.outvars)
                if not _inner(eqn):
                    sizes.extend(tree.bytes_of(variable.aval) for variable in eqn.outvars)
                    read = [] if eqn.primitive.name == "gather" else set(inputs) - owned
                    streamed.update({origins.get(v, v): tree.bytes_of(v.aval) for v in read})
            turns = math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1)
            largest = max((tree.bytes_of(v.aval) for v in (*inputs, *eqn.outvars)), default=0)
            moved += inside * turns if inside else largest
        return moved

    moved = walk(jaxpr, set(jaxpr.invars[: len(jax.tree.leaves(own))]), {})
    # Fusion keeps most intermediates out of memory, so only the largest few count.
    return Traffic(sum(sorted(sizes)[-3:]), sum(streamed.values()), moved)


def _variables(atoms: Any) -> Iterator[Any]:
    return (atom for atom in atoms if isinstance(atom, core.Var))
