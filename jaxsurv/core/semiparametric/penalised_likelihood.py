"""Cox's log partial likelihood less its penalties: its maximum, errors and degrees of freedom.

A term's penalty is its *strength* times a function of its own parameters. A ridge and a spline
have columns, which come last among the covariates, and their function is |R beta|^2/2 for a matrix
R. A frailty has an effect for each group. The ``point`` of a search holds the p working
coefficients, and then any such effects.

With I the information and H = I + P the penalised one, the errors come from V = H^-1. A term's
effective degrees of freedom are those of Gray (1992): the trace of V_tt^-1 (V I V)_tt.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.linalg import matmul, sandwich
from jaxsurv.core.numerics.newton import Ascent, Expansion, Solution, ascend
from jaxsurv.core.problem import Problem, climb, free_inverse
from jaxsurv.core.semiparametric import frailty
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets
from jaxsurv.core.semiparametric.partial_likelihood import Terms, expand, expansion_of, terms_at
from jaxsurv.core.semiparametric.penalties import Term


class Model(NamedTuple):
    """One data set with its penalised terms, whatever their strengths."""

    plain: Problem[RiskSets]  # without the penalties
    terms: tuple[Term, ...]
    scales: Array  # (p,), which turn the working coefficients into those that are penalised
    groups: frailty.Groups | None

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return len(self.scales)

    def frailty_term(self) -> int:
        """The frailty's place among the terms."""
        return next(k for k, term in enumerate(self.terms) if term.is_frailty)

    def events(self) -> Array:
        """The weighted number of events in each of the frailty's groups."""
        assert self.groups is not None
        return self.groups.totals(self.plain.rows.death_weight())


def places(terms: tuple[Term, ...], p: int) -> dict[int, slice]:
    """The columns of each ridge and spline among all p, by its place among the terms."""
    with_columns = {k: term.width for k, term in enumerate(terms) if not term.is_frailty}
    start, columns = p - sum(with_columns.values()), {}
    for k, width in with_columns.items():
        columns[k] = slice(start, start + width)
        start += width
    return columns


def _root(term: Term) -> np.ndarray:
    """The matrix R of a ridge or a spline."""
    if term.kind == "ridge":
        return np.eye(term.width)
    # These are second differences. The first B-spline was left out, so its coefficient is 0.
    return np.diff(np.eye(term.width + 1), n=2, axis=0)[:, 1:]


def column_cost(terms: tuple[Term, ...], beta: Array, scales: Array, strengths: Array) -> Expansion:
    """The penalty of the ridges and splines, with its gradient and its Hessian P."""
    p = len(beta)
    value, gradient = jnp.zeros((), beta.dtype), jnp.zeros_like(beta)
    hessian = jnp.zeros((p, p), beta.dtype)
    for k, columns in places(terms, p).items():
        root = np.pad(_root(terms[k]), ((0, 0), (columns.start, p - columns.stop)))
        root = root.astype(beta.dtype)
        # Differences are taken first, so that a strong penalty on a straight line is exactly 0.
        roughness = matmul(jnp.asarray(root), scales * beta)
        value += strengths[k] * jnp.sum(roughness**2) / 2
        gradient += strengths[k] * scales * matmul(roughness, jnp.asarray(root))
        hessian += strengths[k] * (root.T @ root) * (scales[:, None] * scales[None, :])
    return Expansion(value, gradient, hessian)


def _less(plain: Expansion, cost: Expansion) -> Expansion:
    return Expansion(
        plain.value - cost.value, plain.score - cost.score, plain.information + cost.information
    )


def _at(model: Model, point: Array) -> tuple[RiskSets, Terms]:
    """The risk sets with any frailties in their offset, and the partial likelihood's pieces."""
    sets = model.plain.rows
    if model.groups is not None:
        sets = frailty.with_effects(sets, model.groups, point[model.p :])
    return sets, terms_at(point[: model.p], sets)


def _frailty_cost(model: Model, point: Array, strengths: Array) -> tuple[Array, Array, Array]:
    k = model.frailty_term()
    return frailty.cost(model.terms[k].kind, point[model.p :], strengths[k])


def _ascent(model: Model, point: Array, strengths: Array) -> Ascent:
    """Newton's step in the coefficients and the frailties together. It makes no approximation."""
    groups, free = model.groups, model.plain.free
    assert groups is not None
    sets, terms = _at(model, point)
    cost = column_cost(model.terms, point[: model.p], model.scales, strengths)
    value, score, information, _ = _less(expansion_of(sets, terms), cost)
    penalty, gradient, curvature = _frailty_cost(model, point, strengths)
    expected = frailty.expected_events(terms, groups)
    frailty_score = model.events() - expected - gradient

    # The coefficients are eliminated, which leaves (D - B' A^-1 B) step = score_b - B' A^-1 score.
    inverse, definite = free_inverse(information, free)
    cross = frailty.cross_information(sets, terms, groups)
    shares_times = frailty.shares_times(sets, terms, groups)
    diagonal = expected + curvature

    def times(vector: Array) -> Array:
        through_coefficients = matmul(matmul(inverse, matmul(cross, vector)), cross)
        return diagonal * vector - shares_times(vector) - through_coefficients

    right = frailty_score - matmul(matmul(inverse, score), cross)
    frailty_step = frailty.conjugate_gradients(times, right, diagonal)
    step = matmul(inverse, score - matmul(cross, frailty_step))
    whole_score = jnp.concatenate([score, frailty_score])
    return Ascent(value - penalty, whole_score, jnp.concatenate([step, frailty_step]), definite)


def maximum(model: Model, strengths: Array, start: Array) -> Solution:
    """The point at which the penalised likelihood is highest."""
    plain = model.plain
    if model.groups is not None:
        return ascend(
            lambda point: _ascent(model, point, strengths), start, plain.size, plain.status
        )

    def expand_penalised(beta: Array, rows: tuple[RiskSets, Array, Array]) -> Expansion:
        sets, scales, strengths = rows
        return _less(expand(beta, sets), column_cost(model.terms, beta, scales, strengths))

    # The penalties go in with the rows, so that the estimate can be differentiated in them too.
    rows = plain.rows, model.scales, strengths
    return climb(plain._replace(rows=rows, expand=expand_penalised, start=start))  # type: ignore[arg-type]


class Frailties(NamedTuple):
    """What is known of the groups' effects."""

    conditional: frailty.Conditional
    variances: Array  # (G,)
    curvature: Array  # of their penalty, (G,)
    df: Array
    statistic: Array  # Wald's, for the hypothesis that they are all 0
    # For a sparse term, the most by which its approximation can have inflated a coefficient's
    # error, as a ratio. Otherwise it is 1.
    inflation: Array


class Summary(NamedTuple):
    """The fit at one point, on the working scale. Any frailties are profiled out of it."""

    expansion: Expansion  # of the penalised likelihood, in the coefficients
    loglik: Array  # the partial likelihood, without the penalties
    cov: Array  # V
    definite: Array  # whether that is the inverse of a positive definite matrix
    cov_sampling: Array  # V I V, the spread of the estimates about their own mean
    df: Array  # for each term
    frailties: Frailties | None


def effective_df(cov: Array, cov_sampling: Array, free: Array | None) -> Array:
    """A term's degrees of freedom, from its own blocks of V and V I V."""
    return jnp.sum(free_inverse(cov, free)[0] * cov_sampling)


def _with_frailty(
    model: Model, point: Array, strengths: Array, at: tuple[RiskSets, Terms], given: Expansion
) -> tuple[Expansion, Array, Frailties]:
    """From the expansion for ``given`` frailties, the one in which they follow the coefficients.

    The second result is what their penalty adds to that information.
    """
    (sets, terms), groups, free = at, model.groups, model.plain.free
    assert groups is not None
    effects, sparse = point[model.p :], model.terms[model.frailty_term()].sparse
    penalty, _, curvature = _frailty_cost(model, point, strengths)
    cross = frailty.cross_information(sets, terms, groups)
    own = frailty.own_information(sets, terms, groups, curvature, sparse)
    conditional = frailty.conditional(own, cross)
    information = given.information - matmul(conditional.slopes, cross.T)
    cov, _ = free_inverse(information, free)
    variances = conditional.variances(cov)

    # The inverse of the frailties' covariance is D - B' A^-1 B. With that, the other terms' penalty
    # P takes trace(P (V - A^-1)) from Gray's degrees of freedom.
    cov_given, _ = free_inverse(given.information, free)
    others = column_cost(model.terms, point[: model.p], model.scales, strengths).information
    df = jnp.sum(1 - curvature * variances) - jnp.sum(others * (cov - cov_given))
    if sparse:
        statistic = jnp.sum(effects**2 / variances)
        # D is at most this diagonal matrix, so the exact errors are at least those that it gives.
        above = frailty.expected_events(terms, groups) + curvature
        least, _ = free_inverse(given.information - matmul(cross / above[None, :], cross.T), free)
        ratios = jnp.where(jnp.diagonal(least) > 0, jnp.diagonal(cov) / jnp.diagonal(least), 1.0)
        inflation = jnp.sqrt(jnp.max(ratios, initial=1.0))
    else:
        carried = matmul(cross, effects)
        statistic = matmul(effects, matmul(own, effects))
        statistic -= matmul(carried, matmul(cov_given, carried))
        inflation = jnp.ones_like(df)

    from_penalty = matmul(conditional.slopes * curvature[None, :], conditional.slopes.T)
    profiled = Expansion(given.value - penalty, given.score, information)
    return (
        profiled,
        from_penalty,
        Frailties(conditional, variances, curvature, df, statistic, inflation),
    )


def summarise(model: Model, point: Array, strengths: Array) -> Summary:
    """The errors and the degrees of freedom at a maximum."""
    at, free = _at(model, point), model.plain.free
    plain = expansion_of(*at)
    expansion = _less(plain, column_cost(model.terms, point[: model.p], model.scales, strengths))
    unpenalised, frailties = plain.information, None
    if model.groups is not None:
        given = expansion
        expansion, from_penalty, frailties = _with_frailty(model, point, strengths, at, given)
        unpenalised -= given.information - expansion.information + from_penalty
    cov, definite = free_inverse(expansion.information, free)
    cov_sampling = sandwich(cov, unpenalised)

    df = {}
    for k, columns in places(model.terms, model.p).items():
        block = cov[columns, columns], cov_sampling[columns, columns]
        df[k] = effective_df(*block, None if free is None else free[columns])
    if frailties is not None:
        df[model.frailty_term()] = frailties.df
    in_order = jnp.stack([df[k] for k in range(len(model.terms))])
    return Summary(expansion, plain.value, cov, definite, cov_sampling, in_order, frailties)
