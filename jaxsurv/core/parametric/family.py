"""What a parametric model must supply: a log-density and a log-survival function."""

import ast
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import lru_cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fingerprint import computed_by
from jaxsurv.core.numerics.special import log
from jaxsurv.errors import InputError, one_of, unknown

BUILT_IN: dict[str, "Family"] = {}
MAKERS: dict[str, Callable[..., "Family"]] = {}  # of families such as "spline(2)"
_R_NAMES = {"gaussian": "normal", "loggaussian": "lognormal", "weibullPH": "weibull_ph"}


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A model for lifetimes, given by two pure JAX functions of ``(t, eta, *parameters)``.

    ``eta`` is the linear predictor. The functions work element by element, and are differentiated
    twice. Fits, covariances, profiles, predictions, samplers and limits all follow from them.

    Args:
        name: Shown in summaries.
        log_density: ln f(t).
        log_survival: ln S(t).
        parameters: Each parameter besides ``eta``, with a starting value, in argument order.
        positive: The parameters that must be positive. They are fitted on the log scale.
        support: The times allowed: ``"positive"``, ``"nonnegative"`` or ``"real"``.
        meaning: A sentence for summaries that says what a positive coefficient means.
        log_time: If true, every function here takes and returns ln t in place of t.
        start: ``(t, event, weight) -> (eta, *parameters)``, starting values from the data.
        inverse: ``(log_survival, eta, *parameters) -> t``. Bisection is the default.
        rescale: ``(ln c, eta, *parameters) -> (eta, *parameters)`` for the lifetime c T, linear
            in ``eta``. With it, the fit runs on times of size 1, whatever their unit.
        derived: ``(eta, *parameters) -> dict`` of other customary parameters.
        mean: ``(eta, *parameters) -> E(T)``. Quadrature is the default.
        leading: How many parameters are listed before the coefficients.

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
    start: Callable[..., tuple[Any, ...]] | None = None
    inverse: Callable[..., Array] | None = None
    rescale: Callable[..., tuple[Any, ...]] | None = None
    derived: Callable[..., dict[str, Array]] | None = None
    mean: Callable[..., Array] | None = None
    leading: int = 0

    # What only the subclasses below set.
    costly: ClassVar[Any] = False
    kinks: ClassVar[Any] = ()
    find: ClassVar[Any] = None
    learn: ClassVar[Any] = None
    varying: ClassVar[Any] = ()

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

    def _to_stored(self) -> dict[str, Any]:
        if is_built_in(self):
            return {"name": self.name}
        import cloudpickle  # plain pickle refuses lambdas and a notebook's functions

        return {"payload": cloudpickle.dumps({f.name: getattr(self, f.name) for f in fields(self)})}

    @classmethod
    def _from_stored(cls, name: str = "", payload: bytes = b"") -> "Family":
        if not payload:
            return as_family(name)
        given = pickle.loads(payload)
        is_changed_copy = "as_made" in given  # of a family that was made to order
        return Made(**given) if is_changed_copy else cls(**given)

    def _own_code(self) -> str | None:
        """What the user's functions compute now: "" if it is built in, and None if unknown."""
        if is_built_in(self):
            return ""
        rows, number = jax.ShapeDtypeStruct((2,), float), jax.ShapeDtypeStruct((), float)
        own = (number,) * len(self.parameters)
        calls = [
            (self.log_density, (rows, rows, *own)),
            (self.log_survival, (rows, rows, *own)),
            (self.start, (rows, jax.ShapeDtypeStruct((2,), bool), rows)),
            (self.inverse, (rows, rows, *own)),
            (self.rescale, (number, number, *own)),
            (self.derived, (number, *own)),
            (self.mean, (number, *own)),
        ]
        return computed_by((function, args) for function, args in calls if function)

    def names(self, coefficients: Sequence[str]) -> list[str]:
        """Every parameter's name, in the order in which fits report them."""
        own = list(self.parameters)
        return [*own[: self.leading], *coefficients, *own[self.leading :]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Made(Family):
    """A built-in family that was made to order. Its name is the call that makes it again.

    If its knots come from the data, ``find(t, event, weight)`` gives them, and ``learn(knots)``
    gives the family that is fitted. It is ``costly`` if its functions hold an integral.

    ``as_made`` holds the fields that go with the name. A copy in which ``dataclasses.replace`` has
    changed one of them is the user's own family, whatever it is called.
    """

    costly: Any = False  # type: ignore[misc]
    kinks: Any = ()  # type: ignore[misc]
    find: Any = None  # type: ignore[misc]
    learn: Any = None  # type: ignore[misc]
    as_made: Mapping[str, object] | None = None

    def _changed(self) -> list[str]:
        """The fields that are no longer as they were made."""
        as_made = self.as_made or {}
        return [name for name, value in as_made.items() if getattr(self, name) is not value]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Made) and is_built_in(self) and is_built_in(other):
            return other.name == self.name
        return other is self

    def __hash__(self) -> int:
        return hash(self.name)


def made_from(family: Family, name: str, **more: Any) -> Made:
    """The same model under that name."""
    own: dict[str, Any] = {f.name: getattr(family, f.name) for f in fields(Family)}
    own.update(more, name=name)
    return Made(**own, as_made=own)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Varied(Family):
    """``base``, in which the last covariates act on its own parameters: ``varying[k]`` on each."""

    base: Family
    costly: Any = False  # type: ignore[misc]
    varying: Any = ()  # type: ignore[misc]

    def _own_code(self) -> str | None:
        return self.base._own_code()


@lru_cache(maxsize=64)
def varied(family: Family, counts: tuple[int, ...]) -> Family:
    """The family with that many covariates on each of its parameters."""
    own = {f.name: getattr(family, f.name) for f in fields(Family)}
    return (
        Varied(**own, base=family, costly=family.costly, varying=counts) if any(counts) else family
    )


def is_built_in(family: Any) -> bool:
    """Whether its name says all about it."""
    if isinstance(family, Made):
        return family.as_made is not None and not family._changed()
    return isinstance(family, Family) and BUILT_IN.get(family.name) is family


def _from_call(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in MAKERS:
        keywords = {str(k.arg): _from_call(k.value) for k in node.keywords}
        return MAKERS[node.func.id](*map(_from_call, node.args), **keywords)  # type: ignore[attr-defined]
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def as_family(family: "str | Family") -> Family:
    """Look up a built-in family by name, or pass a Family through. A name is never run as code."""
    if isinstance(family, Made) and family.learn is not None:
        # The family that is fitted is made anew from the knots, which would undo the change.
        changed = [name for name in family._changed() if name not in ("name", "meaning")]
        if changed:
            raise InputError(
                f"{family.name} takes its knots from the data, so its {changed[0]} cannot be "
                "replaced. Give the knots as a list of times."
            )
    if isinstance(family, Family):
        return family
    name = _R_NAMES.get(family, family) if isinstance(family, str) else ""
    if name.partition("(")[0] in MAKERS and name.endswith(")") and len(name) < 2000:
        try:
            return _from_call(ast.parse(name, mode="eval").body)  # type: ignore[no-any-return]
        except InputError:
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
