"""What a regression says about itself, and the one routine that fits any of them.

An ``Estimator`` is a plain record of functions. Everything else asks the record, and never its
name: the table functions, the batches, profiles, the bootstrap, limits and the command.
docs/architecture.md shows how one is added.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, by_name, default_names
from jaxsurv.core.estimate import Estimate, with_defaults
from jaxsurv.core.fit_derivatives import for_reverse_mode
from jaxsurv.core.hazards import HazardModel
from jaxsurv.core.large_sample import LargeSample
from jaxsurv.core.problem import Examination, Problem, solve
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import taking_influence

# One data set, as arrays whose last axis runs over its rows. "x" holds the covariates, as (p, n).
# Optional columns that were not given are absent.
Columns: TypeAlias = Mapping[str, Array]
# These belong to a penalty or a family, not to the rows, so they are neither padded nor resampled.
# The brackets keep them apart from the columns of a user's own model.
NOT_BY_ROW = ("(settings)", "(scales)", "(knots)")


class Estimator(NamedTuple):
    """A regression, with its options. Each function also takes the options, as keywords.

    It is a tuple of module-level functions and plain values, so it can be a static argument of
    ``jit``, a key in the cache of compiled code, and part of a pickle.

    Attributes:
        name: The function of ``js.core`` that fits it, for messages and logs.
        name_parameters: Gives every parameter's name, in order, from the covariates' names.
        set_up: Gives the ``Problem`` to maximise from ``(columns, fixed, start)``. The last two
            are None, or have one value for each parameter, with NaN where none is given.
        own_solver: For an estimator that maximises nothing, and so has no ``set_up``. It gives
            ``params`` and a ``status`` from the columns.
        hazard: If it models the hazard, the functions that predictions are made of.
        describe_large_sample: If it has a limit and a power, gives its ``LargeSample`` record.
        options: Pairs of a name and a value. They choose the formulas, so each combination is
            compiled by itself.
    """

    name: str
    name_parameters: Callable[..., list[str]]
    set_up: Callable[..., Problem[Any]] | None = None
    own_solver: Callable[..., NamedTuple] | None = None
    hazard: HazardModel | None = None
    describe_large_sample: Callable[..., LargeSample] | None = None
    options: tuple[tuple[str, Hashable], ...] = ()

    def using(self, **options: Hashable) -> "Estimator":
        """The same estimator with those options added or changed."""
        return self._replace(options=tuple(sorted((self.keywords | options).items())))

    @property
    def keywords(self) -> dict[str, Hashable]:
        """The options, as each of its functions takes them."""
        return dict(self.options)

    def names(self, covariates: Sequence[str]) -> list[str]:
        """Every parameter's name, in the order in which a fit reports them."""
        return self.name_parameters(covariates, **self.keywords)

    def problem(self, columns: Columns, fixed: Array | None, start: Array | None) -> Problem[Any]:
        """The maximisation for one data set."""
        assert self.set_up is not None, f"{self.name} maximises nothing"
        return self.set_up(columns, fixed, start, **self.keywords)

    def large_sample(self) -> LargeSample:
        """What limits and power are computed from."""
        assert self.describe_large_sample is not None, f"{self.name} has no large-sample theory"
        return self.describe_large_sample(**self.keywords)

    def _own_code(self) -> str | None:
        """A digest of what a user's functions among the options, such as a family's, compute now.

        Compiled code is kept under it, so that an edited global is seen. It is "" if all the code
        is ours, and None if it cannot be told.
        """
        codes = [value._own_code() for _, value in self.options if hasattr(value, "_own_code")]
        return None if None in codes else " ".join(codes)


def name_coefficients(covariates: Sequence[str], intercept: bool, **_: Hashable) -> list[str]:
    """``name_parameters`` for a model that has coefficients and nothing else."""
    return ["Intercept", *covariates] if intercept else list(covariates)


@routine("estimator")
def estimate(
    estimator: Estimator, columns: Columns, fixed: Array | None = None, start: Array | None = None
) -> Estimate:
    """Fit checked columns. A study compiles this once for each estimator, for every trial and n.

    An estimator with its ``own_solver`` returns that solver's result in place of an ``Estimate``.
    """
    if estimator.own_solver is not None:
        return estimator.own_solver(columns, **estimator.keywords)  # type: ignore[return-value]
    return solve(estimator.problem(columns, fixed, start), fixed)


def estimate_by_name(
    estimator: Estimator,
    columns: Columns,
    x: Covariates | None,
    fixed: Values | ArrayLike | None,
    start: Values | ArrayLike | None = None,
    last_names: Sequence[str] = (),
    *,
    positive: Sequence[str] = (),
    only_sandwich: bool = False,
    learnt: bool = False,
) -> Estimate:
    """``estimate``, with ``fixed`` and ``start`` as users give them to a function of ``js.core``.

    ``x`` is the covariates as they were given, since a dict of them lends its names. They are
    also called x0, x1, ..., but for any at the end that have ``last_names`` of their own.
    ``positive`` and ``only_sandwich`` say how intervals and tests are formed, as in
    ``with_defaults``. ``learnt`` says that the estimator is one of ours, made for these data as a
    spline is for its knots, and that no derivative passes through what it took from them.
    """
    covariates = columns["x"]
    slopes = [*default_names(len(covariates) - len(last_names)), *last_names]
    names = estimator.names(slopes)
    held = by_name(fixed, names, x, covariates.dtype)
    first = by_name(start, names, x, covariates.dtype)
    # A user's own functions may hold traced values, which a rule for derivatives would not see.
    wants_short_way = taking_influence.value and "weights" in columns
    if wants_short_way and (learnt or estimator._own_code() == ""):
        fit = for_reverse_mode(estimate, estimator, columns, held, first)
    else:
        fit = estimate(estimator, columns, held, first)
    return with_defaults(
        fit, columns, names, slopes=slopes, positive=positive, only_sandwich=only_sandwich
    )


def examine(
    columns: Columns, fixed: Array | None, theta: Array, estimator: Estimator
) -> Examination:
    """The score, information and meat in every parameter, at the ``theta`` of a fit with ``fixed``.

    Score tests are made of these. The estimator comes last, as ``runtime`` passes it by keyword.
    """
    examination = estimator.problem(columns, fixed, None).examine(theta)
    return examination._replace(row_scores=None)  # compiled code cannot return a function
