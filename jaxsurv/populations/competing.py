"""Lifetimes that end from one of several causes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.settings import listed, settings


@settings
class CompetingRisks:
    """Cause k has the hazard of ``causes[k - 1]``. ``sample`` then gives the cause for the event.

    With covariates, ``beta`` has a row for each cause.

    >>> import jaxsurv as js
    >>> truth = CompetingRisks([js.Exponential(0.3), js.Exponential(0.1)])
    >>> time, cause = js.sample(jax.random.key(1), 1000, truth, js.FixedTime(5))
    >>> jnp.unique(cause).tolist()
    [0, 1, 2]
    """

    causes: Sequence[Law]

    def __post_init__(self) -> None:
        vars(self)["causes"] = listed("causes", self.causes)
        if len(self.causes) < 2:
            raise InputError("CompetingRisks needs a list of at least two distributions.")
        for law in self.causes:
            require_law("Each of causes", law)

    def _draw(self, key: Array, n: int, shifts: Sequence[Any]) -> tuple[Array, Array]:
        """The first of independent times, one for each cause, has just these hazards."""
        first, cause = jnp.full(n, jnp.inf), jnp.zeros(n, jnp.int32)
        for k, (law, shift) in enumerate(zip(self.causes, shifts, strict=True), 1):
            time = law.inverse_hazard(standard_exponential(jax.random.fold_in(key, k), n), shift)
            first, cause = jnp.minimum(first, time), jnp.where(time < first, k, cause)
        return first, cause
