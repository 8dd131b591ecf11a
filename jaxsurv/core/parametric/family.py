"""What a parametric model must supply: a log-density and a log-survival function."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.numerics.special import log
from jaxsurv.errors import InputError, one_of, unknown
from jaxsurv.storage.pickles import pickled

BUILT_IN: dict[str, "Family"] = {}
_R_NAMES = {"gaussian": "normal", "loggaussian": "lognormal", "weibullPH": "weibull_ph"}


@pickled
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
        if BUILT_IN.get(self.name) is self:
            return {"name": self.name}
        import cloudpickle  # plain pickle refuses lambdas and a notebook's functions

        return {"payload": cloudpickle.dumps({f.name: getattr(self, f.name) for f in fields(self)})}

    @classmethod
    def _from_stored(cls, name: str = "", payload: bytes = b"") -> "Family":
        return cls(**pickle.loads(payload)) if payload else as_family(name)

    def names(self, coefficients: Sequence[str]) -> list[str]:
        """Every parameter's name, in the order in which fits report them."""
        own = list(self.parameters)
        return [*own[: self.leading], *coefficients, *own[self.leading :]]


def as_family(family: "str | Family") -> Family:
    """Look up a built-in family by name, or pass a Family through."""
    if isinstance(family, Family):
        return family
    family = _R_NAMES.get(family, family) if isinstance(family, str) else family
    if not isinstance(family, str) or family not in BUILT_IN:
        raise unknown("family", family, BUILT_IN)
    return BUILT_IN[family]


def to_clock(family: Family, time: Array) -> Array:
    """Times as the family's functions take them."""
    return log(time) if family.log_time else time


def from_clock(family: Family, clock: Array) -> Array:
    """The inverse of ``to_clock``."""
    return jnp.exp(clock) if family.log_time else clock


def origin(family: Family) -> float:
    """The clock value at which the support begins."""
    return -jnp.inf if family.log_time or family.support == "real" else 0.0
