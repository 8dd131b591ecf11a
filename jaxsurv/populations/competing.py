"""Lifetimes that end from one of several causes."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.settings import listed, set_fields, settings


@settings
class CompetingRisks:
    """A truth with several causes of failure, each given by its cause-specific hazard.

    If cause k has the hazard h_k, the lifetime has the hazard h_1 + h_2 + ..., and a failure at the
    time t is from cause k with a chance in proportion to h_k(t). In place of the event, ``sample``
    gives the cause's number, or 0 for censoring.

    With covariates, ``beta`` has a row for each cause, which acts as it does in that distribution.

    Args:
        causes: Two or more distributions. Cause k has the hazard of ``causes[k - 1]``.

    >>> import jaxsurv as js
    >>> truth = CompetingRisks([js.Exponential(0.3), js.Exponential(0.1)])
    >>> time, cause = js.sample(jax.random.key(1), 1000, truth, js.FixedTime(5))
    >>> jnp.unique(cause).tolist()
    [0, 1, 2]
    """

    causes: Sequence[Law]

    def __post_init__(self) -> None:
        set_fields(self, causes=listed("causes", self.causes))
        if len(self.causes) < 2:
            raise InputError("CompetingRisks needs a list of at least two distributions.")
        for law in self.causes:
            require_law("Each of causes", law)

    def _draw(self, key: Array, n: int, shifts: Sequence[ArrayLike]) -> tuple[Array, Array]:
        """Lifetimes (n,) and their causes (n,), given the covariates' effect on each cause.

        The earliest of independent times, one for each cause, has just these hazards.
        """
        earliest = jnp.full(n, jnp.inf)
        cause = jnp.zeros(n, jnp.int32)
        for k, (law, shift) in enumerate(zip(self.causes, shifts, strict=True), start=1):
            time = law.inverse_hazard(standard_exponential(jax.random.fold_in(key, k), n), shift)
            earliest, cause = jnp.minimum(earliest, time), jnp.where(time < earliest, k, cause)
        return earliest, cause
