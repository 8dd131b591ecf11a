"""Allocate subjects to arms."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import sort_order
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.errors import InputError
from jaxsurv.populations.settings import listed, number


def allocation_ratio(ratio: Any, arms: int) -> tuple[Any, ...]:
    """One positive number for each arm, by default 1."""
    ratio = (1.0,) * arms if ratio is None else listed("ratio", ratio)
    if len(ratio) != arms:
        raise InputError(f"ratio has {len(ratio)} parts, but there are truths for {arms} arms.")
    return tuple(number("ratio", part, positive=True) for part in ratio)


def _pick(uniform: Array, amounts: Sequence[Any]) -> Array:
    """An index, with chances in proportion to the amounts."""
    point, passed, index = uniform * sum(amounts), 0, jnp.zeros(uniform.shape, jnp.int32)
    for amount in amounts[:-1]:
        passed = passed + amount
        index += point >= passed
    return index


def _block_counts(ratio: Sequence[Any], block: Any) -> list[float]:
    counts = [float(block * part / sum(ratio)) for part in ratio] if block else []
    if (
        not isinstance(block, Integral)
        or not counts
        or any(abs(c - round(c)) > 1e-9 for c in counts)
    ):
        parts = ":".join(f"{float(part):g}" for part in ratio)
        raise InputError(f"block must be a whole number that can be split {parts}, not {block!r}.")
    return [float(round(number("block", count, positive=True))) for count in counts]


def allocate(key: Array, entry: Array, ratio: Sequence[Any], block: Any, strata: Any) -> Array:
    """Each subject's arm: by its own draw or, in order of entry, from its stratum's block."""
    uniform = jax.random.uniform(key, entry.shape)
    if block is None:
        if strata is not None:
            raise InputError("Randomising within strata needs a block size, such as block=4.")
        return _pick(uniform, ratio)
    full, opens = _block_counts(ratio, block), jnp.zeros(entry.shape, bool)
    if strata is not None and jnp.shape(strata) != entry.shape:
        raise InputError(f"strata must have shape {entry.shape}, not {jnp.shape(strata)}.")
    strata = None if strata is None else jnp.asarray(strata)
    order = sort_order(lax.stop_gradient(entry), strata)
    if strata is not None:
        opens = take(strata, order) != shifted(take(strata, order), 0)

    def draw(left: list[Array], subject: tuple[Array, Array]) -> tuple[list[Array], Array]:
        fresh = subject[1] | (sum(left) == 0)
        left = [jnp.where(fresh, count, rest) for count, rest in zip(full, left, strict=True)]
        arm = _pick(subject[0], left)
        return [rest - (arm == k) for k, rest in enumerate(left)], arm

    arms = lax.scan(draw, [jnp.zeros((), uniform.dtype)] * len(full), (uniform, opens))[1]
    return jnp.zeros_like(arms).at[order].set(arms, mode="promise_in_bounds", unique_indices=True)
