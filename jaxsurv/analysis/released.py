"""Methods that a result of an earlier release had only in order to refuse them.

A program may rely on that ``InputError``, so the names stay. No result gains such a method anew,
and the library never asks for one by name: it asks whether the result's class has the ability.
"""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from jaxsurv.errors import InputError

T = TypeVar("T")


def _refusal(message: str) -> Callable[..., NoReturn]:
    def refuse(self: object, *args: object, **kwargs: object) -> NoReturn:
        raise InputError(message)

    refuse.__doc__ = f"Not available. {message}"
    return refuse


def still_refusing(**messages: str) -> Callable[[type[T]], type[T]]:
    """Give a class methods of those names, each of which raises with its message."""

    def decorate(cls: type[T]) -> type[T]:
        for name, message in messages.items():
            setattr(cls, name, _refusal(message))
        return cls

    return decorate
