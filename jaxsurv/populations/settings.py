"""Truths and designs are frozen pytrees of checked numbers, any of which may be traced."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxsurv.core.options import is_known, number
from jaxsurv.errors import InputError

T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree. JAX rebuilds it without repeating its checks."""
    cls = dataclass(frozen=True)(cls)
    static = [f.name for f in fields(cls) if f.metadata.get("static")]  # type: ignore[arg-type]
    traced = [f.name for f in fields(cls) if f.name not in static]  # type: ignore[arg-type]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in traced], tuple(getattr(self, n) for n in static)

    def unflatten(fixed: tuple[Any, ...], children: Any) -> T:
        self = object.__new__(cls)
        self.__dict__.update(zip([*static, *traced], [*fixed, *children], strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def by_subject(name: str, value: Any, **limits: bool) -> Any:
    """A checked number, or an array with one for each subject."""
    if getattr(value, "ndim", 0) == 0:
        return number(name, value, **limits)
    if value.ndim > 1 or value.size == 0:
        raise InputError(f"{name} must be a number, or one for each subject, not {value.shape}.")
    if not is_known(value):
        return value
    values = np.array(value, float)
    for end in (values.min(), values.max()):
        number(name, end, **limits)
    return values


def is_list(value: Any) -> bool:
    """Whether it is a list, a tuple or an array, and not one number."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def listed(name: str, values: Any) -> tuple[Any, ...]:
    """The items of a list, a tuple or an array."""
    if not is_list(values):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return tuple(values)


def shares_of(name: str, given: Any, count: int, what: str) -> tuple[Any, ...]:
    """Positive numbers that add up to 1, by default equal ones."""
    given = [1 / count] * count if given is None else listed(name, given)
    shares = tuple(number(name, share, positive=True) for share in given)
    if len(shares) != count:
        raise InputError(f"There are {count} {what} but {len(shares)} {name}.")
    if is_known(shares) and abs(float(sum(shares)) - 1) > 1e-6:
        raise InputError(f"{name} must add up to 1, not {sum(shares)}.")
    return shares
