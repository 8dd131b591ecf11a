"""The penalised terms of Cox's model: what R's arguments mean, and the columns that they give.

A formula's ``ridge``, ``pspline`` and ``frailty`` and the core's ``penalty`` are all read here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, covariate_rows
from jaxsurv.core.numerics.numpy_or_jax import Values, library_of
from jaxsurv.core.options import Scalar, is_known, known_number, number, whole_number
from jaxsurv.errors import InputError, one_of, unknown, warn

_MOST_COLUMNS = 2000
_HIGHEST_DEGREE = 10
_MOST_GROUPS_UNLESS_SPARSE = 5  # R's default
# With G equal groups, d events and a variance theta, being sparse divides the variance of a
# group-level coefficient by 1 - theta d/G^2 at best. In simulations with theta = 1 and d = n, the
# error is about 10% too large once n/G^2 reaches this.
_MOST_ROWS_PER_SQUARED_GROUP = 1 / 12
_ARGUMENTS = {
    "ridge": ("theta", "df", "scale"),
    "pspline": ("df", "theta", "nterm", "degree", "method", "Boundary_knots"),
    "frailty": ("distribution", "theta", "df", "method", "sparse"),
}
# R's other arguments, and why each is refused.
_NOT_TAKEN = {
    "eps": "the search for a penalty always goes on to about six digits",
    "intercept": "the baseline hazard takes the place of an intercept",
    "penalty": "use bs() or ns() for a spline without a penalty",
    "combine": "coefficients cannot be tied together",
    "caic": "only the plain AIC can choose a penalty",
    "tdf": "a frailty is gamma or Gaussian",
}


class Term(NamedTuple):
    """What decides the formulas of a penalised term. Each is compiled by itself.

    Attributes:
        kind: "ridge", "pspline", or a frailty's distribution, "gamma" or "gaussian".
        width: The number of its columns, or of a frailty's groups.
        method: How theta is found: "fixed", "df", "aic", "em" or "reml".
        sparse: Whether a frailty's errors treat the groups' own information as diagonal.
    """

    kind: str
    width: int
    method: str
    sparse: bool = False

    @property
    def is_frailty(self) -> bool:
        """Whether it has an effect for each group, and no columns."""
        return self.kind in ("gamma", "gaussian")


class Recipe(NamedTuple):
    """A term's checked arguments."""

    term: Term
    setting: Scalar  # theta if that is fixed, the degrees of freedom if those are, and otherwise 0
    scale: bool = False  # whether a ridge acts on its columns as if their variance were 1
    degree: int = 0  # of a spline
    ends: tuple[Scalar, Scalar] | None = None  # a spline's boundary knots, if they were given


def _given(function: str, options: Mapping[str, object]) -> dict[str, object]:
    """The options that are not None. Like R, it takes the start of a name, as in ``dist=``."""
    given = {}
    for typed, value in options.items():
        if typed in _NOT_TAKEN:
            raise InputError(f"{function}() does not take {typed}=: {_NOT_TAKEN[typed]}.")
        names = [name for name in _ARGUMENTS[function] if name.startswith(typed)]
        if len(names) != 1:
            raise unknown(f"argument of {function}()", typed, _ARGUMENTS[function])
        if names[0] in given:
            raise InputError(f"{function}() is given {names[0]} twice.")
        if value is not None:
            given[names[0]] = value
    if "theta" in given and "df" in given:
        raise InputError(f"Give {function}() either theta or df, not both.")
    return given


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def _method(function: str, given: Mapping[str, object], default: str, others: list[str]) -> str:
    """The method that the arguments imply, which must agree with any that is named."""
    implied = "fixed" if "theta" in given else "df" if "df" in given else None
    if "method" not in given:
        return implied or default
    method = str(given["method"])
    one_of(f"method of {function}()", method, dict.fromkeys([default, "fixed", "df", *others]))
    if implied is not None and method != implied:
        argument = "theta" if implied == "fixed" else "df"
        raise InputError(f"{function}() cannot have both {argument} and method={method!r}.")
    if implied is None and method in ("fixed", "df") and method != default:
        argument = "theta" if method == "fixed" else "df"
        raise InputError(f"With method={method!r}, {function}() needs {argument}.")
    return method


def _theta(function: str, value: object) -> Scalar:
    return number(f"The penalty theta of {function}()", value, positive=True, zero=True)


def _target(function: str, value: object, least: int, most: int) -> Scalar:
    """The degrees of freedom that are asked for, which must lie in (least, most]."""
    df = number(f"The df of {function}()", value)
    if is_known(df) and not least < df <= most:
        raise InputError(
            f"The df of {function}() must be above {least} and at most {most}, not {df:g}."
        )
    return df


def ridge_recipe(columns: int, options: Mapping[str, object]) -> Recipe:
    """R's ``ridge`` of so many columns."""
    given = _given("ridge", options)
    if columns == 0:
        raise InputError("ridge() needs at least one column.")
    scale = _flag("The scale of ridge()", given.get("scale", True))
    if "theta" in given:
        return Recipe(Term("ridge", columns, "fixed"), _theta("ridge", given["theta"]), scale)
    df = _target("ridge", given.get("df", columns / 2), 0, columns)
    return Recipe(Term("ridge", columns, "df"), df, scale)


def _boundary_knots(value: object) -> tuple[Scalar, Scalar]:
    name = "The boundary knots of pspline()"
    if not isinstance(value, list | tuple | np.ndarray | Array) or jnp.size(jnp.array(value)) != 2:
        raise InputError(f"{name} must be two numbers, not {value!r}.")
    low, high = number(name, value[0]), number(name, value[1])
    if is_known(low, high) and not low < high:
        raise InputError(f"{name} must rise, but they are {low:g} and {high:g}.")
    return low, high


def pspline_recipe(options: Mapping[str, object]) -> Recipe:
    """R's ``pspline``. Its ``nterm`` is the number of intervals between the boundary knots."""
    given = _given("pspline", options)
    df = given.get("df", 4)
    if is_known(df) and known_number("The df of pspline()", df) == 0:  # R's way to ask for the AIC
        del given["df"]
        if given.setdefault("method", "aic") != "aic":
            raise InputError("The df of pspline() can be 0 only with method='aic'.")
    method = _method("pspline", given, "df", ["aic"])

    if "nterm" not in given and not is_known(df):
        raise InputError("Give pspline() its nterm, since a df that is traced cannot set a shape.")
    nterm = given.get("nterm")
    if nterm is None:
        nterm = 15 if method == "aic" else max(2.5 * known_number("The df of pspline()", df), 3)
    nterm = round(known_number("The nterm of pspline()", nterm))
    nterm = whole_number("The nterm of pspline()", nterm, least=3, most=_MOST_COLUMNS)
    degree = whole_number("The degree of pspline()", given.get("degree", 3), most=_HIGHEST_DEGREE)
    ends = _boundary_knots(given["Boundary_knots"]) if "Boundary_knots" in given else None

    setting: Scalar = 0.0
    if method == "df":
        setting = _target("pspline", df, 1, nterm)
    elif method == "fixed":
        setting = _theta("pspline", given["theta"])
        if is_known(setting) and setting >= 1:
            raise InputError(
                f"The penalty theta of pspline() must be below 1, not {setting:g}. "
                "At 1 the curve is a straight line, which is the plain term."
            )
    return Recipe(Term("pspline", nterm + degree - 1, method), setting, degree=degree, ends=ends)


def frailty_recipe(groups: int, options: Mapping[str, object]) -> Recipe:
    """R's ``frailty`` for so many groups."""
    given = _given("frailty", options)
    typed = str(given.get("distribution", "gamma"))
    kinds = [kind for kind in ("gamma", "gaussian") if kind.startswith(typed)]  # as in "gauss"
    if len(kinds) != 1:
        raise unknown("distribution of frailty()", typed, ["gamma", "gaussian"])
    kind = kinds[0]
    if groups < 2:
        raise InputError("frailty() needs at least two groups.")
    method = _method("frailty", given, "em" if kind == "gamma" else "reml", [])
    sparse = _flag("sparse", given.get("sparse", groups > _MOST_GROUPS_UNLESS_SPARSE))
    if not sparse and groups > _MOST_COLUMNS:
        raise InputError(
            f"frailty() has {groups:,} groups, and unless it is sparse {_MOST_COLUMNS:,} is the "
            "limit."
        )
    setting: Scalar = 0.0
    if method == "fixed":
        setting = _theta("frailty", given["theta"])
    elif method == "df":
        setting = _target("frailty", given["df"], 0, groups - 1)
    return Recipe(Term(kind, groups, method, sparse), setting)


def spline_basis(x: Values, low: Scalar, high: Scalar, recipe: Recipe) -> Values:
    """The B-splines of Eilers and Marx (1996) at ``x`` (n,), as (columns, n).

    Their knots are equally spaced from ``low`` to ``high``, and beyond those each follows its
    tangent. They sum to 1, so the first is left out.
    """
    xp, degree = library_of(x, low, high), recipe.degree
    intervals = recipe.term.width + 1 - degree
    place = (x - low) * (intervals / (high - low))  # in units of the knots' spacing
    inside = xp.clip(place, 0, intervals)
    knots = np.arange(-degree, intervals + degree, dtype=x.dtype)[:, None]  # where each one starts

    # De Boor's recurrence, from the indicators of the intervals. The last holds both of its ends.
    basis = (xp.minimum(xp.floor(inside), intervals - 1) == knots).astype(x.dtype)
    for d in range(1, degree + 1):
        knots, left, right = knots[:-1], basis[:-1], basis[1:]
        basis = ((inside - knots) * left + (knots + d + 1 - inside) * right) / d
    slope = left - right
    return (basis + (place - inside) * slope)[1:]


def ridge_scales(x: Values, counted: Values) -> Values:
    """The standard deviation of each of the columns (k, n), over the rows that are ``counted``.

    As in R, it takes no other account of weights.
    """
    xp = library_of(x, counted)
    count = xp.sum(counted, dtype=x.dtype)
    mean = xp.sum(xp.where(counted, x, 0), axis=1) / count
    return xp.sqrt(xp.sum(xp.where(counted, x - mean[:, None], 0) ** 2, axis=1) / (count - 1))


def require_one_frailty(terms: list[Term]) -> None:
    """Raise unless those terms can be in one model."""
    frailties = sum(term.is_frailty for term in terms)
    if frailties > 1:
        raise InputError("A model can have only one frailty().")
    if frailties and any(term.method == "aic" for term in terms):
        raise InputError("Beside a frailty(), pspline() cannot use method='aic'. Give it a df.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """What ``penalty`` returns: a term's data, and the fields of its ``Recipe``."""

    x: Array
    setting: Scalar
    ends: tuple[Scalar, Scalar] | None
    term: Term = dataclasses.field(metadata={"static": True})
    scale: bool = dataclasses.field(metadata={"static": True})
    degree: int = dataclasses.field(metadata={"static": True})

    def _with_ends(self, counted: Array) -> Penalty:
        """The term with a spline's boundary knots, which by default span the ``counted`` rows."""
        if self.term.kind != "pspline" or self.ends is not None:
            return self
        low = jnp.min(jnp.where(counted, self.x, jnp.inf))
        high = jnp.max(jnp.where(counted, self.x, -jnp.inf))
        return dataclasses.replace(self, ends=(low, high))

    def _basis(self, values: Array) -> Array:
        """A spline's columns at those values."""
        assert self.ends is not None
        low, high = (jnp.asarray(end, values.dtype) for end in self.ends)
        return spline_basis(values, low, high, Recipe(self.term, self.setting, degree=self.degree))

    def _columns(self, time: Array, counted: Array) -> tuple[Array, Array]:
        """A ridge's or a spline's columns (k, n), and the scale (k,) of each one's penalty."""
        x, ones = covariate_rows(self.x, time), jnp.ones(self.term.width, time.dtype)
        if self.term.kind == "pspline":
            return self._basis(x[0]), ones
        return x, ridge_scales(x, counted) if self.scale else ones


def _as_matrix(x: Covariates) -> Array:
    """A ridge's columns as (n, k)."""
    if isinstance(x, Mapping):
        x = list(x.values())
    if isinstance(x, list | tuple):
        return jnp.column_stack([jnp.asarray(column) for column in x])
    return jnp.column_stack([jnp.asarray(x)])


def _warn_of_large_groups(rows: int, groups: int) -> None:
    """Warn if a sparse frailty's errors may be far off. A trial knows only its shapes."""
    if rows > _MOST_ROWS_PER_SQUARED_GROUP * groups**2:
        warn(
            f"This frailty has {rows:,} rows in only {groups:,} groups, and is sparse by default. "
            "If a covariate varies mostly between the groups, as the arm of a cluster-randomised "
            "trial does, its standard error may be much too large, as it is in R. Give "
            "sparse=False for exact errors, or sparse=True to keep R's without this warning."
        )


def penalty(
    kind: str, x: Covariates, *, groups: int | None = None, **options: ArrayLike | str | None
) -> Penalty:
    """A penalised term, for the argument ``penalties`` of ``js.core.cox``.

    With b the term's coefficients, the log partial likelihood loses

        "ridge"     theta/2 sum (s b)^2, where s is each column's standard deviation;
        "pspline"   theta/(1 - theta)/2 times the sum of the squared second differences of b;
        "frailty"   sum (e^b - b - 1)/theta if it is gamma, or sum b^2/(2 theta) if Gaussian.

    See Gray (1992), Eilers and Marx (1996), and Therneau, Grambsch and Pankratz (2003).

    Args:
        kind: "ridge", "pspline" or "frailty".
        x: For a ridge, (n, k) covariates, or a list or a dict of columns. For a spline, one column
            (n,). For a frailty, (n,) integer labels from 0 to ``groups`` - 1.
        groups: The number of a frailty's groups, which sets a shape. Some may be empty.
        options: R's arguments. Each kind takes either ``theta``, or the effective degrees of
            freedom ``df`` that theta is to give; both may be traced. A ridge has k/2 by default,
            and ``scale=False`` sets s to 1. A spline has 4, or with ``method="aic"`` as many as
            make the AIC least; it has ``nterm`` intervals, by default 2.5 df, a ``degree`` of 3,
            and ``Boundary_knots`` at the least and the greatest x. A frailty's ``distribution`` is
            "gamma" or "gaussian", and by default its variance theta is estimated. With ``sparse``,
            the default for more than 5 groups, the errors are R's approximation, which suits many
            small groups. For a few large ones give ``sparse=False``; there the default warns.

    Returns:
        The term, which holds ``x``.

    >>> import jaxsurv as js
    >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
    >>> shrunk = penalty("ridge", jnp.array([1, 1, 0, 1, 0, 0]), theta=2, scale=False)
    >>> round(float(js.core.cox(time, event, [], penalties=[shrunk]).params[0]), 3)
    0.325
    """
    one_of("kind of penalty", kind, _ARGUMENTS)
    if (groups is None) == (kind == "frailty"):
        raise InputError("Give groups, the number of groups, for a frailty and only for a frailty.")
    try:
        values = _as_matrix(x) if kind == "ridge" else jnp.asarray(x)
    except (TypeError, ValueError):
        raise InputError(
            f"The x of {kind}() must hold columns of numbers, of one length."
        ) from None
    if kind != "ridge" and values.ndim != 1:
        raise InputError(f"The x of {kind}() must be one column, not of shape {values.shape}.")

    if kind == "ridge":
        recipe = ridge_recipe(values.shape[1], options)
    elif kind == "pspline":
        recipe = pspline_recipe(options)
    else:
        recipe = frailty_recipe(whole_number("groups", groups), options)
        if recipe.term.sparse and "sparse" not in _given(kind, options):
            _warn_of_large_groups(len(values), recipe.term.width)
    return Penalty(values, **recipe._asdict())
