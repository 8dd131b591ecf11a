"""What a parametric model must supply: a log-density and a log-survival function.

This file also finds a family by its name. A family's *clock* is the scale on which its functions
take a time: ln t if it sets ``log_time``, and otherwise t itself.
"""

import ast
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import lru_cache
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fingerprint import computed_by
from jaxsurv.core.numerics.special import log
from jaxsurv.errors import InputError, one_of, unknown

# The modules that define the built-in families fill these two tables as they are imported.
BUILT_IN: dict[str, "Family"] = {}
MAKERS: dict[str, Callable[..., "Family"]] = {}  # for names that are calls, such as "spline(2)"

# What R's survreg and flexsurv call some of them.
_R_NAMES = {"gaussian": "normal", "loggaussian": "lognormal", "weibullPH": "weibull_ph"}
# A name may come from a file, and Python's parser is not safe from a very long one.
_LONGEST_NAME = 2000


class FindKnots(Protocol):
    """Chooses a family's knots from the data. Both the times and the knots are on its clock."""

    def __call__(self, time: Array, event: Array, weight: Array, /) -> list[Array]: ...


class WithKnots(Protocol):
    """Makes the family that has these knots, which are on its clock."""

    def __call__(self, knots: Sequence[float | Array], /) -> "Family": ...


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A model for lifetimes, given by two pure JAX functions of ``(t, eta, *parameters)``.

    ``eta`` is the linear predictor. The functions work element by element, and are differentiated
    twice. Fits, covariances, profiles, predictions, samplers and limits all follow from them. A
    death at t adds ln f(t) to the log-likelihood, and a row that is censored at t adds ln S(t).

    Args:
        name: Shown in summaries.
        log_density: ``(t, eta, *parameters) -> ln f(t)``.
        log_survival: ``(t, eta, *parameters) -> ln S(t)``.
        parameters: Each parameter besides ``eta``, with a starting value, in the order in which
            the functions take them. By default there are none.
        positive: The names of the parameters that must be positive. They are fitted on the log
            scale.
        support: The times allowed: ``"positive"`` (the default), ``"nonnegative"`` or ``"real"``.
        meaning: A sentence for summaries that says what a positive coefficient means.
        log_time: If true, every function here takes and returns ln t in place of t. The density
            is still that of T. It is false by default.
        start: ``(t, event, weight) -> (eta, *parameters)``, starting values from the data. By
            default they are those in ``parameters``, with the best of a few guesses at ``eta``.
        inverse: ``(log_survival, eta, *parameters) -> t``, for quantiles and random draws.
            Bisection is the default.
        rescale: ``(ln c, eta, *parameters) -> (eta, *parameters)`` for the lifetime c T, linear
            in ``eta``. With it, the fit runs on times of size 1, whatever their unit. By default
            it runs on the times as they are.
        derived: ``(eta, *parameters) -> dict`` of other customary parameters, which a fit's
            ``derived()`` reports with intervals.
        mean: ``(eta, *parameters) -> E(T)``. Quadrature is the default.
        leading: How many of the parameters a fit lists before the coefficients; 0 by default.

    >>> import jaxsurv as js
    >>> lomax = js.Family(
    ...     "lomax",
    ...     log_density=lambda t, eta, a: jnp.log(a) - eta - (a + 1) * jnp.log1p(t * jnp.exp(-eta)),
    ...     log_survival=lambda t, eta, a: -a * jnp.log1p(t * jnp.exp(-eta)),
    ...     parameters={"a": 1.0},
    ...     positive=["a"],
    ... )
    >>> js.fit("Surv(time, status) ~ age", js.datasets.stanford_heart(), family=lomax).converged
    True
    """

    name: str
    log_density: Callable[..., Array]
    log_survival: Callable[..., Array]
    parameters: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    positive: Sequence[str] = ()
    support: str = "positive"
    meaning: str = ""
    log_time: bool = False
    start: Callable[..., tuple[Array | float, ...]] | None = None
    inverse: Callable[..., Array] | None = None
    rescale: Callable[..., tuple[Array, ...]] | None = None
    derived: Callable[..., dict[str, Array]] | None = None
    mean: Callable[..., Array] | None = None
    leading: int = 0

    # Every family can be asked for these, but only ``Made`` and ``Varied`` set them. They are class
    # variables so that they are not arguments of ``Family``.
    costly: ClassVar[bool] = False
    kinks: ClassVar[tuple[float, ...]] = ()
    find: ClassVar[FindKnots | None] = None
    learn: ClassVar[WithKnots | None] = None
    varying: ClassVar[tuple[int, ...]] = ()

    def __post_init__(self) -> None:
        one_of("support", self.support, ["positive", "nonnegative", "real"])
        if self.log_time and self.support != "positive":
            raise InputError("log_time=True needs support='positive'.")
        for name in self.positive:
            one_of("parameter in `positive`", name, self.parameters)
            if not self.parameters[name] > 0:
                raise InputError(f"The starting value of {name!r} must be positive.")

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def _to_stored(self) -> dict[str, str | bytes]:
        """What a pickle holds: a built-in family's name, or else the user's functions."""
        if is_built_in(self):
            return {"name": self.name}
        import cloudpickle  # Plain pickle refuses lambdas and a notebook's functions.

        return {"payload": cloudpickle.dumps({f.name: getattr(self, f.name) for f in fields(self)})}

    @classmethod
    def _from_stored(cls, name: str = "", payload: bytes = b"") -> "Family":
        """The inverse of ``_to_stored``."""
        if not payload:
            return as_family(name)
        arguments = pickle.loads(payload)
        is_changed_copy = "as_made" in arguments  # of a family that was made to order
        return Made(**arguments) if is_changed_copy else cls(**arguments)

    def _own_code(self) -> str | None:
        """A fingerprint of what the user's functions compute at this moment.

        It is "" for a built-in family, and None if the functions cannot be looked into.
        """
        if is_built_in(self):
            return ""
        column = jax.ShapeDtypeStruct((2,), float)
        events = jax.ShapeDtypeStruct((2,), bool)
        scalar = jax.ShapeDtypeStruct((), float)
        parameters = (scalar,) * len(self.parameters)
        calls = [
            (self.log_density, (column, column, *parameters)),
            (self.log_survival, (column, column, *parameters)),
            (self.start, (column, events, column)),
            (self.inverse, (column, column, *parameters)),
            (self.rescale, (scalar, scalar, *parameters)),
            (self.derived, (scalar, *parameters)),
            (self.mean, (scalar, *parameters)),
        ]
        return computed_by((function, args) for function, args in calls if function)

    def names(self, coefficients: Sequence[str]) -> list[str]:
        """Every parameter's name, in the order in which fits report them.

        Args:
            coefficients: The names of the linear predictor's coefficients.

        Returns:
            The family's ``leading`` parameters, then the coefficients, then its other parameters.
        """
        parameters = list(self.parameters)
        return [*parameters[: self.leading], *coefficients, *parameters[self.leading :]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Made(Family):
    """A built-in family that was made to order. Its name is the call that makes it again.

    Attributes:
        costly: Whether its functions hold an integral. They are then differentiated in all
            directions by one call.
        kinks: The times of its knots or breaks, once they are known.
        find: If its knots come from the data, the function that chooses them.
        learn: If its knots come from the data, the function that makes the family to be fitted.
        general: If its knots are known, the like family that would take as many from the data.
        as_made: The fields that go with the name. A copy in which ``dataclasses.replace`` has
            changed one of them is the user's own family, whatever it is called.
    """

    costly: bool = False  # type: ignore[misc]
    kinks: tuple[float, ...] = ()  # type: ignore[misc]
    find: FindKnots | None = None  # type: ignore[misc]
    learn: WithKnots | None = None  # type: ignore[misc]
    general: Family | None = None
    as_made: Mapping[str, object] | None = None

    def _changed(self) -> list[str]:
        """The fields that differ from those it was made with."""
        as_made = self.as_made or {}
        return [name for name, value in as_made.items() if getattr(self, name) is not value]

    def __eq__(self, other: object) -> bool:
        # Two calls of spline(2) make different closures, but they should share compiled code.
        if isinstance(other, Made) and is_built_in(self) and is_built_in(other):
            return other.name == self.name
        return other is self

    def __hash__(self) -> int:
        return hash(self.name)


def _arguments_of(family: Family) -> dict[str, Any]:
    """The arguments of ``Family`` that make this model."""
    return {f.name: getattr(family, f.name) for f in fields(Family)}


def made_from(
    family: Family,
    name: str,
    *,
    costly: bool = False,
    kinks: tuple[float, ...] = (),
    find: FindKnots | None = None,
    learn: WithKnots | None = None,
    general: Family | None = None,
) -> Made:
    """The same model as a built-in family, under the ``name`` that makes it again.

    The other arguments are the attributes of ``Made``.
    """
    arguments = _arguments_of(family)
    arguments.update(name=name, costly=costly, kinks=kinks, find=find, learn=learn, general=general)
    return Made(**arguments, as_made=arguments)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Varied(Family):
    """The family ``base``, with covariates on its other parameters as well as on ``eta``.

    Those covariates come last in the design, and ``varying[k]`` of them act on parameter k.
    """

    base: Family
    costly: bool = False  # type: ignore[misc]
    varying: tuple[int, ...] = ()  # type: ignore[misc]

    def _own_code(self) -> str | None:
        return self.base._own_code()


# Compiled code is looked up by the family's identity, so the same request must give the same one.
@lru_cache(maxsize=64)
def varied(family: Family, counts: tuple[int, ...]) -> Family:
    """The family with ``counts[k]`` covariates on its parameter k."""
    if not any(counts):
        return family
    return Varied(**_arguments_of(family), base=family, costly=family.costly, varying=counts)


def with_knots(family: Family, knots: Sequence[Array]) -> Family:
    """A family that takes its knots from the data, or a ``Varied`` one of that, with these."""
    base = family.base if isinstance(family, Varied) else family
    if base.learn is None:  # a spline with no inner knots is a line, wherever its ends are
        return family
    return varied.__wrapped__(base.learn(knots), family.varying)  # its cache must hold no tracer


def is_built_in(family: object) -> bool:
    """Whether this is a family that can be made again from its name alone."""
    if isinstance(family, Made) and family.as_made is not None:
        return not family._changed()
    return isinstance(family, Family) and BUILT_IN.get(family.name) is family


def _is_call(name: str) -> bool:
    """Whether a name looks like a call of one of the ``MAKERS``."""
    maker, _, _ = name.partition("(")
    return maker in MAKERS and name.endswith(")") and len(name) < _LONGEST_NAME


def _from_call(node: ast.expr) -> Any:
    """The value of a part of a name such as ``cure(spline([1, 5, 9], 'odds'))``.

    A part is a call of one of the ``MAKERS``, a literal, or a bare word, which stands for itself.
    """
    match node:
        case ast.Call(func=ast.Name(id=maker)) if maker in MAKERS:
            arguments = [_from_call(argument) for argument in node.args]
            keywords = {str(keyword.arg): _from_call(keyword.value) for keyword in node.keywords}
            return MAKERS[maker](*arguments, **keywords)
        case ast.Name(id=word):
            return word
    return ast.literal_eval(node)


def _refuse_change_that_would_be_lost(family: Family) -> None:
    """A family that learns its knots is made anew from them, which undoes a ``replace``."""
    if not isinstance(family, Made) or family.learn is None:
        return
    changed = [name for name in family._changed() if name not in ("name", "meaning")]
    if changed:
        raise InputError(
            f"{family.name} takes its knots from the data, so its {changed[0]} cannot be "
            "replaced. Give the knots as a list of times."
        )


def as_family(family: "str | Family") -> Family:
    """Look up a built-in family by name, or pass a Family through. A name is never run as code."""
    if isinstance(family, Family):
        _refuse_change_that_would_be_lost(family)
        return family
    name = _R_NAMES.get(family, family) if isinstance(family, str) else ""
    if _is_call(name):
        try:
            return _from_call(ast.parse(name, mode="eval").body)
        except InputError:  # It is a ValueError, but it says what is wrong already.
            raise
        except (SyntaxError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"Cannot make the family {name!r}: {error}") from None
    if name not in BUILT_IN:
        raise unknown("family", family, [*BUILT_IN, "spline(2)", "piecewise(2)", "cure(weibull)"])
    return BUILT_IN[name]


def to_clock(family: Family, time: Array) -> Array:
    """Times as the family's functions take them."""
    return log(time) if family.log_time else time


def from_clock(family: Family, clock: Array) -> Array:
    """The inverse of ``to_clock``."""
    return jnp.exp(clock) if family.log_time else clock


def origin(family: Family) -> float:
    """The clock value at which the support begins."""
    return -jnp.inf if family.log_time or family.support == "real" else 0.0
