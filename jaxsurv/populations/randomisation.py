"""Allocate subjects to arms, independently or by permuted blocks within strata.

A permuted block is drawn as from an urn without replacement: each subject in turn takes one of the
places that are left in it. That needs no shuffle, and lets the blocks have random sizes.
"""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.nonparametric.risk_sets import sort_order
from jaxsurv.core.numerics.scans import shifted, take
from jaxsurv.core.options import Scalar, is_known, number, whole_number
from jaxsurv.errors import InputError
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import is_list, listed

# How the missing values of Python, NumPy and pandas print. This needs no import of pandas.
_MISSING = ("None", "nan", "<NA>", "NaT")


def allocation_ratio(ratio: Sequence[Scalar] | None, arms: int) -> tuple[Scalar, ...]:
    """One checked positive number for each arm, by default 1."""
    parts = (1.0,) * arms if ratio is None else listed("ratio", ratio)
    if len(parts) != arms:
        raise InputError(f"ratio has {len(parts)} parts, but there are truths for {arms} arms.")
    return tuple(number("ratio", part, positive=True) for part in parts)


def _pick(uniform: Array, amounts: Sequence[Scalar]) -> Array:
    """For each uniform draw an index, with chances in proportion to the amounts."""
    point = uniform * sum(amounts)
    index = jnp.zeros(uniform.shape, jnp.int32)
    running_total: Scalar = 0
    for amount in amounts[:-1]:
        running_total = running_total + amount
        index += point >= running_total
    return index


def stratum_codes(strata: ArrayLike | Sequence[str] | None) -> Array | None:
    """Each subject's stratum as a number. Text is numbered in alphabetical order."""
    if strata is None:
        return None
    if not is_known(strata):
        return jnp.asarray(strata)
    labels = np.asarray(strata)
    if labels.dtype.kind in "fO":  # only floats and Python's objects can be missing
        for row, label in enumerate(labels.ravel().tolist()):
            if not isinstance(label, str) and str(label) in _MISSING:
                raise InputError(f"strata has no value for subject {row}.")
    if labels.dtype.kind not in "biuf":
        _, codes = np.unique(labels.astype(str), return_inverse=True)
        labels = codes.reshape(labels.shape)
    return jnp.asarray(labels)


def _places_by_arm(ratio: Sequence[Scalar], block: object) -> list[float]:
    """How many places each arm has in a block of that size."""
    size = whole_number("block", block)
    places = [float(size * part / sum(ratio)) for part in ratio]
    if any(abs(count - round(count)) > 1e-9 for count in places):
        parts = ":".join(f"{float(part):g}" for part in ratio)
        raise InputError(f"block must be a whole number that can be split {parts}, not {size}.")
    return [float(round(count)) for count in places]


def _new_blocks(
    key: Array, n: int, ratio: Sequence[Scalar], block: int | Sequence[int]
) -> list[Array]:
    """For each arm, its places (n,) in the block that each subject would open if none were open."""
    sizes = list(block) if is_list(block) else [block]
    if isinstance(block, Array) and is_known(block):
        sizes = np.atleast_1d(block).tolist()  # under jit, the items of a JAX array are traced
    if not sizes:
        raise InputError("block must be a size, or a list of at least one size.")
    choices = [_places_by_arm(ratio, size) for size in sizes]
    places = [jnp.full(n, count, float) for count in choices[0]]
    if len(choices) > 1:
        chosen = _pick(jax.random.uniform(jax.random.fold_in(key, 1), (n,)), [1] * len(choices))
        for k, counts in enumerate(choices[1:], start=1):
            places = [
                jnp.where(chosen == k, count, otherwise)
                for count, otherwise in zip(counts, places, strict=True)
            ]
    return places


def _take_a_place(
    places_left: list[Array], subject: tuple[Array, Array, list[Array]]
) -> tuple[list[Array], Array]:
    """One subject's turn: the places that are left after it, and the arm that it took.

    Entry k of a list of places counts those of the arms 0 to k together, so the last is the total.
    """
    uniform, first_in_stratum, new_block = subject
    opens_block = first_in_stratum | (places_left[-1] == 0)
    *bounds, total = [
        jnp.where(opens_block, new, left) for new, left in zip(new_block, places_left, strict=True)
    ]
    point = uniform * total
    arm = sum((point >= bound for bound in bounds), jnp.zeros((), jnp.int32))
    return [*(jnp.where(point >= bound, bound, bound - 1) for bound in bounds), total - 1], arm


def allocate(
    key: Array,
    entry: Array,
    ratio: Sequence[Scalar],
    block: int | Sequence[int] | None,
    strata: Array | None,
) -> Array:
    """Each subject's arm (n,): by its own draw or, in order of entry, from its stratum's block."""
    uniform = jax.random.uniform(key, entry.shape)
    if block is None:
        if strata is not None:
            raise InputError("Randomising within strata needs a block size, such as block=4.")
        return _pick(uniform, ratio)

    new_blocks = list(accumulate(_new_blocks(key, len(entry), ratio, block)))
    first_in_stratum = jnp.zeros(entry.shape, bool)
    if strata is not None and strata.shape != entry.shape:
        raise InputError(f"strata must have shape {entry.shape}, not {strata.shape}.")
    # The subjects take their turns stratum by stratum, and within each in order of entry. The
    # random numbers are independent of that order, so they need no sorting.
    order = sort_order(lax.stop_gradient(entry), strata)
    if strata is not None:
        first_in_stratum = take(strata, order) != shifted(take(strata, order), 0)
    none_left = [jnp.zeros((), uniform.dtype)] * len(ratio)
    _, arms = lax.scan(_take_a_place, none_left, (uniform, first_in_stratum, new_blocks))
    return jnp.zeros_like(arms).at[order].set(arms, mode="promise_in_bounds", unique_indices=True)


def in_own_arm(by_arm: Sequence[Array], arm: Array | None, argument: str) -> Array:
    """Each subject's value, from those (n,) that it would have in each arm."""
    if len(by_arm) == 1:
        return by_arm[0]
    if arm is None or arm.shape != by_arm[0].shape:
        raise InputError(
            f"With a list for {argument}, arm= must give each subject's arm: 0, 1, ..."
        )
    chosen = by_arm[0]
    has_an_arm = arm == 0
    for k, values in enumerate(by_arm[1:], start=1):
        chosen = jnp.where(arm == k, values, chosen)
        has_an_arm = has_an_arm | (arm == k)
    return nan_where(~has_an_arm, f"an arm is not numbered from 0 to {len(by_arm) - 1}", chosen)
