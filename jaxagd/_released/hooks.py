"""Giving a base class the hooks of versions 0.1 to 0.3, which its interface no longer has.

A user's subclass may override them, and a user's wrapper may call them on any part.
"""

from collections.abc import Callable

_bases: set[type] = set()


def added_to(base: type) -> Callable[[type], type]:
    """A decorator that copies a class's members into `base`."""

    def add(hooks: type) -> type:
        _bases.add(base)
        for name, member in vars(hooks).items():
            if isinstance(member, property | classmethod) or callable(member):
                setattr(base, name, member)
        return hooks

    return add


def overrides(cls: type, *names: str) -> bool:
    """Whether a user's class has its own version of any of these hooks."""
    owners = (next(kind for kind in cls.__mro__ if name in vars(kind)) for name in names)
    return not _bases.issuperset(owners)
