"""A cured share, on top of any family."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import log, log1p, softplus
from jaxsurv.core.parametric.family import MAKERS, Family, Made, as_family, is_built_in, made_from
from jaxsurv.core.parametric.knots import Knots
from jaxsurv.errors import InputError


def _mixture(base: Family) -> Family:
    """The cure model's functions. Their arguments are those of ``base``, and then the logit."""

    def log_density(t: Array, *parameters: Array) -> Array:
        *of_base, logit = parameters
        return base.log_density(t, *of_base) - softplus(logit)

    def log_survival(t: Array, *parameters: Array) -> Array:
        *of_base, logit = parameters
        log_s = base.log_survival(t, *of_base)
        uncured = jax.nn.sigmoid(-logit)
        dead = -uncured * jnp.expm1(log_s)
        alive = jax.nn.sigmoid(logit) + uncured * jnp.exp(log_s)
        # The two add up to 1, and the smaller has the more digits.
        return jnp.where(dead < 0.5, log1p(-jnp.minimum(dead, 0.5)), log(alive))

    def start(t: Array, event: Array, weight: Array) -> tuple[Array | float, ...]:
        """Take most of those who are censored after the mean death as cured.

        The base family starts from the deaths alone, since only they are surely not cured.
        """
        assert base.start is not None
        died = jnp.where(event, weight, 0.0)
        censored_late = ~event & (t > jnp.sum(died * t) / jnp.sum(died))
        late = jnp.sum(jnp.where(censored_late, weight, 0.0))
        cured = jnp.clip(0.8 * late / (late + jnp.sum(died)), 0.02, 0.98)
        return *base.start(t, event, died), jnp.log(cured / (1 - cured))

    def rescale(log_c: Array, *parameters: Array) -> tuple[Array, ...]:
        assert base.rescale is not None
        *of_base, logit = parameters
        return *base.rescale(log_c, *of_base), logit

    def derived(*parameters: Array) -> dict[str, Array]:
        *of_base, logit = parameters
        customary = base.derived(*of_base) if base.derived else {}
        return {**customary, "cure": jax.nn.sigmoid(logit)}

    return Family(
        f"cure({base.name})",
        log_density,
        log_survival,
        parameters={**base.parameters, "logit_cure": -1.0},
        positive=base.positive,
        support=base.support,
        meaning=f"{base.meaning[:-1]}, among those who are not cured." if base.meaning else "",
        log_time=base.log_time,
        start=start if base.start else None,
        rescale=rescale if base.rescale else None,
        derived=derived,
        leading=base.leading,
    )


def cure(family: str | Family) -> Family:
    """The mixture cure model (Boag 1949; Berkson and Gage 1952), in which a share never dies.

    With a cured share p, S(t) = p + (1 - p) S_0(t), where S_0 is the survival of ``family``.
    Covariates act on those who are not cured. A fit's ``varying={"logit_cure": ...}`` lets them
    act on the share too.

    Args:
        family: The law of those who are not cured, as a built-in family's name or a ``Family``.

    Returns:
        The family, with one more parameter, ``logit_cure`` = ln(p/(1 - p)). A fit's ``derived()``
        gives p itself.
    """
    base = as_family(family)
    if "logit_cure" in base.parameters:
        raise InputError(f"{base.name} has a cure already.")
    mixture = _mixture(base)
    if not is_built_in(base) and not isinstance(base, Made):
        return mixture

    def learn(knots: Knots) -> Family:
        assert base.learn is not None
        return cure(base.learn(knots))

    made = made_from(
        mixture,
        mixture.name,
        costly=base.costly,
        kinks=base.kinks,
        find=base.find,
        learn=learn if base.learn else None,
        general=cure(base.general) if isinstance(base, Made) and base.general else None,
    )
    # If the user has changed the base, then no name makes this family again.
    return made if is_built_in(base) else replace(made, as_made=None)


MAKERS["cure"] = cure
