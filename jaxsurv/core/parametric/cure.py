"""A cured share, on top of any family."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import log, log1p, softplus
from jaxsurv.core.parametric.family import MAKERS, Family, Made, as_family, is_built_in, made_from
from jaxsurv.errors import InputError


def cure(family: str | Family) -> Family:
    """A share never dies, and the rest follow ``family``. The new parameter is that share's logit.

    Covariates act on those who are not cured; ``varying={"logit_cure": ...}`` lets them act on the
    share too. ``fit.derived()`` gives the share itself.
    """
    base = as_family(family)
    if "logit_cure" in base.parameters:
        raise InputError(f"{base.name} has a cure already.")

    def log_survival(t: Array, *given: Array) -> Array:
        log_s, uncured = base.log_survival(t, *given[:-1]), jax.nn.sigmoid(-given[-1])
        dead = -uncured * jnp.expm1(log_s)
        alive = jax.nn.sigmoid(given[-1]) + uncured * jnp.exp(log_s)
        return jnp.where(dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), log(alive))

    def start(t: Array, event: Array, weight: Array) -> tuple[Any, ...]:
        """Those who outlast the mean death are taken as cured, more or less."""
        died = jnp.where(event, weight, 0.0)
        late = jnp.sum(jnp.where(~event & (t > jnp.sum(died * t) / jnp.sum(died)), weight, 0.0))
        share = jnp.clip(0.8 * late / (late + jnp.sum(died)), 0.02, 0.98)
        return *base.start(t, event, died), jnp.log(share / (1 - share))  # type: ignore[misc]

    def derived(*given: Array) -> dict[str, Array]:
        return {
            **(base.derived(*given[:-1]) if base.derived else {}),
            "cure": jax.nn.sigmoid(given[-1]),
        }

    def rescale(log_c: Array, *given: Array) -> tuple[Any, ...]:
        return *base.rescale(log_c, *given[:-1]), given[-1]  # type: ignore[misc]

    made = Family(
        f"cure({base.name})",
        lambda t, *given: base.log_density(t, *given[:-1]) - softplus(given[-1]),
        log_survival,
        {**base.parameters, "logit_cure": -1.0},
        positive=base.positive,
        support=base.support,
        meaning=base.meaning and f"{base.meaning[:-1]}, among those who are not cured.",
        log_time=base.log_time,
        start=base.start and start,
        rescale=base.rescale and rescale,
        derived=derived,
        leading=base.leading,
    )
    learn = base.learn
    named = made_from(
        made,
        made.name,
        costly=base.costly,
        kinks=base.kinks,
        find=base.find,
        learn=learn and (lambda knots: cure(learn(knots))),
    )
    if is_built_in(base):
        return named
    return replace(named, as_made=None) if isinstance(base, Made) else made


MAKERS["cure"] = cure
