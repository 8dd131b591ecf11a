"""The residuals that follow from a row's cumulative hazard. They take NumPy's arrays or JAX's."""

from jaxsurv.core.numerics.numpy_or_jax import Values, library_of

# These need nothing of a row but its own data, so it need not be one that was fitted.
OF_ANY_ROWS = ("martingale", "cox_snell", "deviance")


def from_hazard(kind: str, hazard: Values, died: Values) -> Values:
    """A residual of ``OF_ANY_ROWS``, from each row's H while at risk, and its event as 0 or 1."""
    if kind == "cox_snell":
        return hazard
    martingale = died - hazard
    if kind == "martingale":
        return martingale
    xp = library_of(hazard, died)
    deviance = -2 * (martingale + xp.log(xp.where(died > 0, hazard, 1.0)))
    # The inner ``where`` keeps the root from 0, where its derivative is infinite.
    is_zero = deviance <= 0
    return xp.where(is_zero, 0.0, xp.sign(martingale) * xp.sqrt(xp.where(is_zero, 1.0, deviance)))


def expected_hazard(low: Values, high: Values) -> Values:
    """The H that stands for a lifetime whose own is known to lie from ``low`` to ``high``.

    Within an interval it is the mean of a standard exponential there. A death has ``high`` equal to
    ``low``, a censored row has an infinite one, and both get ``low``.
    """
    xp = library_of(low, high)
    bounded = (high > low) & (high < xp.inf)
    width = xp.where(bounded, high - low, 1.0)
    return low + xp.where(bounded, 1 - width * xp.exp(-width) / -xp.expm1(-width), 0.0)
