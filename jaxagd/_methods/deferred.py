"""A method that is built under the trace, so that numbers which it would hide can be batched."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxagd._core.node import static
from jaxagd._methods.base import Method
from jaxagd._methods.from_optax import FromOptax


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    factory: Callable[..., Method]
    fixed: dict[str, Any]

    def __call__(self, **numbers: Any) -> Method:
        return self.factory(**self.fixed, **numbers)


class Deferred(Method):
    """Drivers pass it through `resolved`, so it has no steps of its own."""

    recipe: Recipe = static()
    numbers: dict[str, Any]


def resolved(method: Method, objective: Callable) -> Method:
    """The method to step with."""
    if isinstance(method, Deferred):
        method = method.recipe(**method.numbers)
    return (
        dataclasses.replace(method, objective=objective)
        if isinstance(method, FromOptax)
        else method
    )
