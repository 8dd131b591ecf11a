"""Add to a traced trial the outputs that say when a replicate failed, and why."""

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxsurv import lanes
from jaxsurv.core.routines import FAILURE
from jaxsurv.runtime.equations import Flat, is_from_jax, is_literal, variables
from jaxsurv.runtime.outlines import routine_call
from jaxsurv.simulation import comparisons

Causes = dict[str, list[tuple[str, dict[int, str]]]]
_SUMMARIES = ("_mean", "_var", "_std", "_quantile", "median", "quantile", "nanmean", "nanmedian")


class Diagnosed(NamedTuple):
    """The trial with more outputs, which are in the dict of each replicate's own.

    ``unknown/NAME`` marks where an output rests on a comparison with NaN. ``code/I`` is not 0 if
    estimator or check I failed. ``causes`` lists, for each output, the codes that it depends on,
    earliest first, with their meanings.
    """

    program: Any
    tree: Any
    causes: Causes


def _has_estimator(equation: Any) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive is routine_call or any(map(_has_estimator, inner))


def _minds_its_own_nans(jit: Any) -> bool:
    """Whether it is a jit of one of JAX's functions, or of an estimator that ``grad`` has opened.

    An estimator compares with NaN on purpose, as for a parameter that is not fixed.
    """
    source = jit.params["jaxpr"].jaxpr.debug_info.func_src_info
    return is_from_jax(jit) or "/jaxsurv/core/" in source.replace("\\", "/")


def _can_fail(equation: Any) -> bool:
    if equation.primitive is routine_call:
        return hasattr(equation.params["site"].call.template.outputs, "_failure")
    return equation.primitive.name == "name" and equation.params["name"].startswith(FAILURE)


def _code(equation: Any, values: dict[Any, Any]) -> tuple[Any, dict[int, str]]:
    results = [values[v] for v in equation.outvars]
    if equation.primitive is routine_call:
        call = equation.params["site"].call
        code, meanings = call.unflatten(results)._failure()
        name = call.template.name.split(".")[-2]  # an estimator's file has its name
        meanings = {int(k): f"{name}: {text}" for k, text in meanings.items()}
    else:
        code, meanings = results[0], {1: equation.params["name"].removeprefix(FAILURE)}
    return jnp.max(code) if code.ndim else code, meanings


def diagnosed(program: Any, outputs: Any) -> Diagnosed:
    """``outputs`` is the tree (own, common) of what the closed jaxpr returns."""
    sources, steps = list[Any](), list[tuple[Any, bool]]()
    after, summaries, suspects = dict[Any, int](), set[Any](), set[Any]()
    flat = Flat(
        program, lambda e: not is_from_jax(e) or not suspects.isdisjoint(variables(e.invars))
    )
    for equation, within in flat:
        reads = variables(equation.invars)
        bits = reduce(or_, (after.get(v, 0) for v in reads), _can_fail(equation) << len(sources))
        sources += [equation] * _can_fail(equation)
        after.update(dict.fromkeys(equation.outvars, bits))
        # Comparisons are watched once the data have been summarised, so drawing costs no more.
        summarised = not summaries.isdisjoint(reads)
        adds = equation.primitive.name == "reduce_sum" or equation.params.get("name") in _SUMMARIES
        if summarised or adds or _has_estimator(equation):
            summaries.update(equation.outvars)
        looks = summarised and comparisons.hides_nan(equation)
        looks = looks and not any(map(_minds_its_own_nans, within))
        if equation.outvars and (looks or not suspects.isdisjoint(reads)):
            steps.append((equation, looks))
            suspects.update(equation.outvars)

    own, common = jax.tree.unflatten(jax.tree.structure(outputs), flat.outputs)
    columns = {
        name.removeprefix("column/"): v
        for name, v in own.items()
        if name.startswith("column/") and not is_literal(v)
    }
    used = reduce(or_, (after.get(v, 0) for v in columns.values()), 0)
    sources_used = {i: equation for i, equation in enumerate(sources) if used >> i & 1}
    reads = [v for equation, _ in steps for v in variables(equation.invars)]
    reads += [v for equation in sources_used.values() for v in equation.outvars]
    reads = [v for v in dict.fromkeys(reads) if not lanes.is_key(v.aval)]
    meanings: dict[int, dict[int, str]] = {}

    def more(*args: Any) -> dict[str, Any]:
        values, found = dict(zip(reads, args, strict=True)), {}
        masks = comparisons.unknown(steps, values)
        for name, v in columns.items():
            if v in masks and name.rpartition(".")[2] != "converged":
                found[f"unknown/{name}"] = masks[v]
        for i, equation in sources_used.items():
            found[f"code/{i}"], meanings[i] = _code(equation, values)
        return found

    shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in reads)
    added, names = jax.make_jaxpr(more, return_shape=True)(*shapes)
    own |= jax.tree.unflatten(jax.tree.structure(names), flat.append(added, reads))
    causes = {
        name: [(f"code/{i}", text) for i, text in meanings.items() if after.get(v, 0) >> i & 1]
        for name, v in columns.items()
    }
    atoms, tree = jax.tree.flatten((own, common))
    return Diagnosed(flat.program(atoms), tree, causes)
