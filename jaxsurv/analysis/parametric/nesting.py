"""Which built-in families are special cases of which others."""

from jaxsurv.core.parametric.family import Family, is_built_in

_WEIBULL = {"exponential", "weibull", "weibull_ph"}
# The families that each one holds, away from the edge of its parameters.
_HOLDS = {
    "weibull": _WEIBULL,
    "weibull_ph": _WEIBULL,
    "gompertz": {"exponential"},
    "gamma": {"exponential"},
    "piecewise": {"exponential"},
    "boxcox": {"lognormal"},
    "gengamma": {*_WEIBULL, "lognormal", "gamma"},
    "spline hazard": _WEIBULL,
    "spline odds": {"loglogistic"},
    "spline normal": {"lognormal"},
}


def _kind(family: Family) -> str:
    """Its key in the table: "spline(2, 'odds')" is a "spline odds"."""
    maker, _, arguments = family.name.partition("(")
    if maker != "spline":
        return maker
    scale = arguments.split("'")[1]
    return f"spline {scale}"


def holds_family(large: Family, small: Family) -> bool:
    """Whether ``small`` is ``large`` at a point inside its parameters' range."""
    if large == small or not (is_built_in(large) and is_built_in(small)):
        return True  # only the user knows their own
    if _kind(large) == _kind(small) and large.kinks:
        return set(small.kinks) <= set(large.kinks)
    return small.name in _HOLDS.get(_kind(large), ())
