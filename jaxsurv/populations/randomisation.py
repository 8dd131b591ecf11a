"""Allocate subjects to arms."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.nonparametric.risk_sets import sort_order
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.options import is_known, number
from jaxsurv.errors import InputError
from jaxsurv.populations.settings import is_list, listed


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


def stratum_codes(strata: Any) -> Array | None:
    """Each subject's stratum as a number. Text is numbered in alphabetical order."""
    if strata is None or not is_known(strata):
        return None if strata is None else jnp.asarray(strata)
    labels = np.asarray(strata)
    for row, label in enumerate(labels.ravel().tolist() if labels.dtype.kind in "fO" else ()):
        if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT"):
            raise InputError(f"strata has no value for subject {row}.")
    if labels.dtype.kind not in "biuf":
        labels = np.unique(labels.astype(str), return_inverse=True)[1].reshape(labels.shape)
    return jnp.asarray(labels)


def _block_counts(ratio: Sequence[Any], block: Any) -> list[float]:
    """How many places each arm has in a block of that size."""
    is_size = isinstance(block, Integral) and int(block) > 0
    counts = [float(block * part / sum(ratio)) for part in ratio] if is_size else []
    if not counts or any(abs(count - round(count)) > 1e-9 for count in counts):
        parts = ":".join(f"{float(part):g}" for part in ratio)
        raise InputError(f"block must be a whole number that can be split {parts}, not {block!r}.")
    return [float(round(count)) for count in counts]


def _new_blocks(key: Array, n: int, ratio: Sequence[Any], block: Any) -> list[Array]:
    """For each arm, its places in the block that each subject would open if none were open."""
    sizes = block.tolist() if hasattr(block, "tolist") and is_known(block) else block
    choices = [_block_counts(ratio, size) for size in (sizes if is_list(sizes) else [sizes])]
    if not choices:
        raise InputError("block must be a size, or a list of at least one size.")
    places = [jnp.full(n, count, float) for count in choices[0]]
    if choices[1:]:
        chosen = _pick(jax.random.uniform(jax.random.fold_in(key, 1), (n,)), [1] * len(choices))
        for k, counts in enumerate(choices[1:], 1):
            places = [jnp.where(chosen == k, *pair) for pair in zip(counts, places, strict=True)]
    return places


def allocate(
    key: Array, entry: Array, ratio: Sequence[Any], block: Any, strata: Array | None
) -> Array:
    """Each subject's arm: by its own draw or, in order of entry, from its stratum's block."""
    uniform = jax.random.uniform(key, entry.shape)
    if block is None:
        if strata is not None:
            raise InputError("Randomising within strata needs a block size, such as block=4.")
        return _pick(uniform, ratio)
    new_blocks, opens = _new_blocks(key, len(entry), ratio, block), jnp.zeros(entry.shape, bool)
    if strata is not None and strata.shape != entry.shape:
        raise InputError(f"strata must have shape {entry.shape}, not {strata.shape}.")
    order = sort_order(lax.stop_gradient(entry), strata)
    if strata is not None:
        opens = take(strata, order) != shifted(take(strata, order), 0)

    def draw(
        left: list[Array], subject: tuple[Array, Array, list[Array]]
    ) -> tuple[list[Array], Array]:
        own_uniform, opens_stratum, new_block = subject
        fresh = opens_stratum | (sum(left) == 0)
        left = [jnp.where(fresh, count, rest) for count, rest in zip(new_block, left, strict=True)]
        arm = _pick(own_uniform, left)
        return [rest - (arm == k) for k, rest in enumerate(left)], arm

    none_left = [jnp.zeros((), uniform.dtype)] * len(ratio)
    arms = lax.scan(draw, none_left, (uniform, opens, new_blocks))[1]
    return jnp.zeros_like(arms).at[order].set(arms, mode="promise_in_bounds", unique_indices=True)
