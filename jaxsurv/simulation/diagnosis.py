"""Add to a traced trial the outputs that say when a replicate failed, and why.

The user writes ``{"reject": fit.p_value < 0.05}`` and returns no status. The trace shows that this
output depends on a fit, and on a comparison that would hide the fit's NaN. So two kinds of output
are added to each replicate's own:

    code/I          not 0 where the trial's estimator or check number I failed
    unknown/NAME    true where the output NAME rests on a comparison with NaN, or a failed draw

Neither looks inside a loop, a branch, or any other primitive that holds a program. Each result of
one is taken to depend on all its arguments.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from jaxsurv.core import jaxprs
from jaxsurv.core.jaxprs import Atom, standing_aside, type_of, variables
from jaxsurv.core.routines import FAILURE, MAY_BE_NAN
from jaxsurv.runtime.equations import Flat, Step
from jaxsurv.runtime.outlines import calls_estimator, site_of
from jaxsurv.simulation import comparisons
from jaxsurv.simulation.comparisons import Watched
from jaxsurv.simulation.failed_draws import Draws
from jaxsurv.simulation.failures import Cause, Causes
from jaxsurv.simulation.outputs import COLUMN, UNKNOWN, OutputTypes

_GUARD = "The diagnosis of failures"
# JAX's functions that summarise data, by the names that their jits have.
_SUMMARIES = ("_mean", "_var", "_std", "_quantile", "median", "quantile", "nanmean", "nanmedian")


class Diagnosed(NamedTuple):
    """The trial with those outputs added."""

    program: ClosedJaxpr
    tree: PyTreeDef  # of (own, common), which it returns
    causes: Causes


def _can_fail(equation: JaxprEqn) -> bool:
    """Whether it is a call of an estimator that may fail, or the mark of a check."""
    if calls_estimator(equation):
        return site_of(equation).can_fail
    return jaxprs.mark_of(equation, FAILURE) is not None


def _failure_of(source: JaxprEqn, results: list[Array]) -> tuple[Array, dict[int, str]]:
    """One code for an equation that can fail, and the reason for each value of it but 0."""
    if calls_estimator(source):
        code, reasons = site_of(source).failure(results)
    elif (reason := jaxprs.mark_of(source, MAY_BE_NAN)) is not None:
        (draw,) = results
        code, reasons = jnp.any(jnp.isnan(draw)), {1: reason}
    else:
        (code,) = results
        reasons = {1: str(jaxprs.mark_of(source, FAILURE))}
    # Under vmap, or for a check on many rows, any one failure is the replicate's.
    return jnp.max(code) if code.ndim > 0 else code, reasons


def _is_summary(equation: JaxprEqn) -> bool:
    """Whether it turns data into a statistic."""
    if equation.primitive.name == "reduce_sum" or equation.params.get("name") in _SUMMARIES:
        return True
    return jaxprs.holds(equation, calls_estimator)


def _minds_its_own_nans(jit: JaxprEqn) -> bool:
    """Whether it is a jit of one of JAX's functions, or of an estimator that ``grad`` has opened.

    An estimator compares with NaN on purpose, as for a parameter that is not fixed.
    """
    return any(
        jaxprs.is_from_jax(body) or "/jaxsurv/core/" in jaxprs.source_of(body)
        for body in jaxprs.inner_programs(jit)
    )


class _Reading:
    """One pass through a trial, which notes what each variable depends on.

    Attributes:
        flat: The trial's equations.
        sources: Those that can fail, in order.
        draws: Which variables could hide a failed draw. It knows each by its place in ``sources``.
        watched: Those whose results may rest on a comparison with NaN, in order.
    """

    def __init__(self, program: ClosedJaxpr) -> None:
        self.sources: list[JaxprEqn] = []
        self.draws = Draws()
        self.watched: list[Watched] = []
        self._sources_of: dict[Var, frozenset[int]] = {}
        self._statistics: set[Var] = set()  # the variables that depend on a summary of data
        self._suspects: set[Var] = set()  # the results of the watched equations
        self.flat = Flat(program, self._opens)
        for step in self.flat:
            self._follow_failures(step.equation)
            self._follow_draws(step.equation)
            self._follow_comparisons(step)

    def _opens(self, jit: JaxprEqn) -> bool:
        """A function of JAX's own, such as ``where``, is opened only to follow a suspect."""
        is_from_jax = jaxprs.jax_function_of(jit) is not None
        return not is_from_jax or not self._suspects.isdisjoint(variables(jit.invars))

    def sources_of(self, atoms: Iterable[Atom]) -> frozenset[int]:
        """The positions in ``sources`` of the estimators and checks that the atoms depend on."""
        return frozenset().union(*(self._sources_of.get(v, ()) for v in variables(atoms)))

    def causes_of(self, results: Collection[Var]) -> list[int]:
        """Those, and the draws whose failure the results could hide, with the earliest first."""
        return sorted(self.sources_of(results) | self.draws.hidden_by(results))

    def _follow_draws(self, equation: JaxprEqn) -> None:
        if jaxprs.mark_of(equation, MAY_BE_NAN) is None:
            self.draws.follow(equation)
        else:
            self.draws.follow(equation, marked=len(self.sources))
            self.sources.append(equation)

    def _follow_failures(self, equation: JaxprEqn) -> None:
        sources = self.sources_of(equation.invars)
        if _can_fail(equation):
            sources |= {len(self.sources)}
            self.sources.append(equation)
        self._sources_of.update(dict.fromkeys(equation.outvars, sources))

    def _follow_comparisons(self, step: Step) -> None:
        equation = step.equation
        arguments = variables(equation.invars)
        # Comparisons are watched once the data have been summarised, so drawing costs no more.
        reads_statistic = not self._statistics.isdisjoint(arguments)
        if reads_statistic or _is_summary(equation):
            self._statistics.update(equation.outvars)
        compares = (
            reads_statistic
            and comparisons.hides_nan(equation)
            and not any(map(_minds_its_own_nans, step.within))
        )
        if equation.outvars and (compares or not self._suspects.isdisjoint(arguments)):
            self.watched.append(Watched(equation, compares))
            self._suspects.update(equation.outvars)


def _append(
    flat: Flat, function: Callable[[Mapping[Var, Array]], dict[str, Array]], reads: Iterable[Var]
) -> dict[str, Atom]:
    """Add to the trial a function of some of its variables, and return its results by name."""
    inputs = list(dict.fromkeys(reads))

    def by_position(*values: Array) -> dict[str, Array]:
        return function(dict(zip(inputs, values, strict=True)))

    types = [jax.ShapeDtypeStruct(type_of(v).shape, type_of(v).dtype) for v in inputs]
    program, results = jax.make_jaxpr(by_position, return_shape=True)(*types)
    return jax.tree.unflatten(jax.tree.structure(results), flat.append(program, inputs))


def _add_masks(reading: _Reading, columns: Mapping[str, Var]) -> dict[str, Atom]:
    """Add the outputs ``unknown/NAME``."""
    hidden = sorted(reading.draws.hidden_by(columns.values()))
    draws = {i: reading.sources[i].outvars[0] for i in hidden}

    def masks_of_columns(values: Mapping[Var, Array]) -> dict[str, Array]:
        masks = comparisons.unknown(reading.watched, values)
        has_failed = {i: jnp.any(jnp.isnan(values[draw])) for i, draw in draws.items()}
        for variable in columns.values():
            for i in sorted(reading.draws.hidden_by([variable])):
                everywhere = jnp.broadcast_to(has_failed[i], type_of(variable).shape)
                masks[variable] = masks[variable] | everywhere if variable in masks else everywhere
        # A flag such as ``step < 1e-8`` is false for NaN, which is just what it should be.
        return {
            UNKNOWN + name: masks[variable]
            for name, variable in columns.items()
            if variable in masks and name.rpartition(".")[2] != "converged"
        }

    reads = [v for equation, _ in reading.watched for v in variables(equation.invars)]
    return _append(reading.flat, masks_of_columns, [*reads, *draws.values()])


def _add_codes(reading: _Reading, columns: Mapping[str, Var]) -> tuple[dict[str, Atom], Causes]:
    """Add the outputs ``code/I`` that some column depends on, and say which depends on which."""
    sources = {i: reading.sources[i] for i in reading.causes_of(columns.values())}
    cause_of: dict[int, Cause] = {}  # filled as ``codes`` is traced

    def codes(values: Mapping[Var, Array]) -> dict[str, Array]:
        by_name = {}
        for i, source in sources.items():
            code, reasons = _failure_of(source, [values[v] for v in source.outvars])
            cause_of[i] = Cause(f"code/{i}", reasons)
            by_name[cause_of[i].code] = code
        return by_name

    added = _append(reading.flat, codes, [v for source in sources.values() for v in source.outvars])
    causes = {
        name: [cause_of[i] for i in reading.causes_of([variable])]
        for name, variable in columns.items()
    }
    return added, causes


def _diagnosed(program: ClosedJaxpr, tree: PyTreeDef) -> Diagnosed:
    reading = _Reading(program)
    jaxprs.log_unknown_holders(_GUARD, reading.flat.equations)
    own, common = jax.tree.unflatten(tree, reading.flat.outputs)
    columns = {
        name.removeprefix(COLUMN): atom
        for name, atom in own.items()
        if name.startswith(COLUMN) and not isinstance(atom, Literal)
    }
    # Each kind of output is of use without the other, so each stands aside alone.
    with standing_aside("The check on comparisons with NaN"):
        own |= _add_masks(reading, columns)
    causes: Causes = {}
    with standing_aside("The search for the reasons for failures"):
        codes, causes = _add_codes(reading, columns)
        own |= codes
    atoms, tree = jax.tree.flatten((own, common))
    return Diagnosed(reading.flat.program(atoms), tree, causes)


def diagnosed(program: ClosedJaxpr, outputs: OutputTypes) -> Diagnosed:
    """The trial with its diagnosis, or as it is if it cannot be read.

    Args:
        program: The trial, traced while ``outlining``.
        outputs: The shapes of what it returns, as ``(own, common)``.
    """
    tree = jax.tree.structure(outputs)
    with standing_aside(_GUARD):
        result = _diagnosed(program, tree)
        return result._replace(program=jaxprs.without_unused_constants(result.program))
    return Diagnosed(program, tree, causes={})
