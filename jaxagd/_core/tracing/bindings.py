"""Keeping the names that a function uses as they are bound now, for a trace that comes later.

A loop may give its variables new values before then. Only names are kept: a list, a dict or an
object that changes in place is seen as it is when the function is traced.
"""

import dis
import functools
import sys
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

# Their modules' names do not change, but their closures may hold a user's function.
_LIBRARIES = sys.stdlib_module_names | {"chex", "jax", "jaxagd", "numpy", "optax", "scipy"}
_MODULE_ATTRIBUTES = ("__builtins__", "__name__", "__package__", "__spec__")
_originals: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class _Names(NamedTuple):
    """Those of a function's code, and of the code nested in it."""

    read_globals: frozenset[str]
    assigned_globals: frozenset[str]
    assigned_cells: frozenset[str]


class _Globals(dict):
    """A name that was not kept is looked up in the module, when it is needed."""

    def __init__(self, module: dict) -> None:
        super().__init__({name: module[name] for name in _MODULE_ATTRIBUTES if name in module})
        self.module = module

    def __missing__(self, name: str) -> Any:
        return self.module[name]


def with_current_bindings(*values: Any) -> tuple:
    """Each value, with a copy of every function that it holds or that those functions name."""
    functions = _reached_from(values)
    # A variable that some function assigns is a state, which every reader must go on sharing.
    live_cells = {id(cell) for each in functions for cell in _assigned_cells(each)}
    live_globals = {name for each in functions for name in _names(each.__code__).assigned_globals}
    namespaces: dict[int, _Globals] = {}
    cells: dict[int, types.CellType] = {}

    def namespace_for(function: Any) -> dict:
        module = function.__globals__
        if _is_library(function):
            return module
        return namespaces.setdefault(id(module), _Globals(module))

    def cell_for(cell: types.CellType) -> types.CellType:
        if id(cell) in live_cells or _is_empty(cell):
            return cell
        return cells.setdefault(id(cell), types.CellType(cell.cell_contents))

    def copy_of(function: Any) -> Any:
        closure = tuple(map(cell_for, function.__closure__ or ()))
        copy = types.FunctionType(function.__code__, namespace_for(function), closure=closure)
        functools.update_wrapper(copy, function)
        copy.__dict__ = function.__dict__  # Its attributes are not names.
        _originals[copy] = weakref.ref(_original(function))
        return copy

    copies = {each: copy_of(each) for each in functions if _needs_copy(each, values)}

    def bound(value: Any) -> Any:
        return _with_functions(lambda function: copies.get(function, function), value)

    for cell in cells.values():
        cell.cell_contents = bound(cell.cell_contents)
    for function, copy in copies.items():
        for name, value in _used_globals(function).items():
            if name not in live_globals:
                copy.__globals__[name] = bound(value)
        copy.__defaults__ = bound(function.__defaults__)
        copy.__kwdefaults__ = {n: bound(v) for n, v in (function.__kwdefaults__ or {}).items()}
    return bound(values)


def picklable_fields(part: Any) -> dict[str, Any]:
    """Pickle finds a function by its name, so a copy from `with_current_bindings` will not do."""
    return {name: _with_functions(_original, value) for name, value in vars(part).items()}


def _original(function: Callable) -> Callable:
    reference = _originals.get(function)
    return (reference and reference()) or function


def _with_functions(change: Callable, value: Any) -> Any:
    """With `change` applied to its functions. Only immutable holders are entered."""
    if isinstance(value, types.FunctionType):
        return change(value)
    if isinstance(value, types.MethodType):
        return types.MethodType(_with_functions(change, value.__func__), value.__self__)
    if type(value) is functools.partial:
        held = (value.func, value.args, tuple(value.keywords.items()))
        if (changed := _with_functions(change, held)) is not held:
            function, args, keywords = changed
            return functools.partial(function, *args, **dict(keywords))
    if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        parts = [_with_functions(change, part) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(value, "_make", tuple)(parts)
    return value


def _reached_from(values: tuple) -> list[Any]:
    found: dict[Any, None] = {}
    waiting: list[Any] = [values]

    def note(function: Any) -> Any:
        if function not in found:
            found[function] = None
            waiting.extend(_named_values(function))
        return function

    while waiting:
        _with_functions(note, waiting.pop())
    return list(found)


def _named_values(function: Any) -> Iterator[Any]:
    yield from (cell.cell_contents for cell in function.__closure__ or () if not _is_empty(cell))
    yield from _used_globals(function).values()
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()


def _needs_copy(function: Any, given: tuple) -> bool:
    """A helper stays itself if it names nothing that could change, or if it assigns a global."""
    if _names(function.__code__).assigned_globals:
        return any(function is each for each in given)
    if _is_library(function):
        return function.__closure__ is not None
    return not all(isinstance(each, types.ModuleType) for each in _named_values(function))


def _is_library(function: Any) -> bool:
    return str(function.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES


def _is_empty(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return True
    return False


def _used_globals(function: Any) -> dict[str, Any]:
    if _is_library(function):
        return {}
    module = function.__globals__
    return {name: module[name] for name in _names(function.__code__).read_globals if name in module}


def _assigned_cells(function: Any) -> list[types.CellType]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [cell for name, cell in cells if name in _names(function.__code__).assigned_cells]


@functools.lru_cache(4096)
def _names(code: types.CodeType) -> _Names:
    instructions = list(dis.get_instructions(code))

    def named_by(*opnames: str) -> frozenset[str]:
        return frozenset(each.argval for each in instructions if each.opname in opnames)

    here = _Names(
        named_by("LOAD_GLOBAL", "LOAD_NAME"),
        named_by("STORE_GLOBAL", "DELETE_GLOBAL"),
        named_by("STORE_DEREF", "DELETE_DEREF"),
    )
    nested = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return _Names(*map(frozenset.union, here, *nested))
