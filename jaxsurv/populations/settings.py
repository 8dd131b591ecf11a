"""Truths and designs are frozen pytrees of checked numbers, any of which may be traced.

This file has the decorator that makes them so, and the checks that their constructors share.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias, TypeGuard, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.errors import InputError

# One number for everyone, or an array (n,) with a value for each subject.
Parameter: TypeAlias = float | np.ndarray | Array

Instance = TypeVar("Instance")

# The metadata of a field that is not a number, such as a function or a flag. JAX never traces it.
STATIC = {"static": True}
# How far from 1 a total of shares may be. It allows for rounding in float32.
SHARES_TOLERANCE = 1e-6


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def settings(cls: type[Instance]) -> type[Instance]:
    """Make a class a frozen dataclass that is also a pytree, so that it can pass through jit."""
    cls = dataclass(frozen=True)(cls)
    every_field = fields(cls)  # type: ignore[arg-type]
    static_names = [f.name for f in every_field if f.metadata.get("static")]
    traced_names = [f.name for f in every_field if f.name not in static_names]

    def flatten(instance: Instance) -> tuple[list[object], tuple[object, ...]]:
        traced = [getattr(instance, name) for name in traced_names]
        static = tuple(getattr(instance, name) for name in static_names)
        return traced, static

    def unflatten(static: tuple[object, ...], traced: Iterable[object]) -> Instance:
        # JAX rebuilds a pytree with placeholders for its numbers, which the constructor's checks
        # would refuse. So the constructor is not called.
        instance = object.__new__(cls)
        vars(instance).update(zip(static_names, static, strict=True))
        vars(instance).update(zip(traced_names, traced, strict=True))
        return instance

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def set_fields(instance: object, /, **checked: object) -> None:
    """Replace fields of a frozen instance by their checked forms, while it is being made."""
    vars(instance).update(checked)


def by_subject(
    name: str,
    value: Parameter,
    *,
    positive: bool = False,
    zero: bool = False,
    infinite: bool = False,
) -> Parameter:
    """A checked number, or an array with one for each subject. Traced values are not checked.

    Args:
        name: The argument's name, for the message.
        value: What the user gave.
        positive: Whether every value must be above 0.
        zero: Whether a ``positive`` value may also be 0.
        infinite: Whether a value may be infinite.
    """
    if getattr(value, "ndim", 0) == 0:
        return number(name, value, positive=positive, zero=zero, infinite=infinite)
    shape = np.shape(value)
    if len(shape) > 1 or 0 in shape:
        raise InputError(f"{name} must be a number, or one for each subject, not {shape}.")
    if not is_known(value):
        return value
    values = np.array(value, float)
    for extreme in (values.min(), values.max()):  # both are NaN if any value is
        number(name, extreme, positive=positive, zero=zero, infinite=infinite)
    return values


def is_list(value: object) -> TypeGuard[list[Any]]:
    """Whether it is a list, a tuple, a range or an array, and not one number."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def listed(name: str, values: object) -> tuple[Any, ...]:
    """The items of a list, a tuple, a range or an array. The caller still has to check them."""
    if not is_list(values):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return tuple(values)


def checked_shares(shares: object, count: int, of_what: str) -> tuple[Scalar, ...]:
    """``count`` positive numbers that add up to 1. None gives equal ones.

    ``of_what`` names the argument that the shares go with, for the message.
    """
    if shares is None:
        return (1 / count,) * count
    checked = tuple(number("shares", share, positive=True) for share in listed("shares", shares))
    if len(checked) != count:
        raise InputError(f"There are {count} {of_what} but {len(checked)} shares.")
    if is_known(checked) and abs(float(sum(checked)) - 1) > SHARES_TOLERANCE:
        raise InputError(f"shares must add up to 1, not {sum(checked)}.")
    return checked
