"""Run a program in lanes and by XLA, and say whether they agree.

Nearly always they agree at once. If not, two things can still excuse the lanes. XLA makes rewrites
that are not exact, such as log(exp(x)) = x, so it is asked again with those prevented between
lines, and with none at all. And a result may hang on a last digit, as floor(exp(log(3))) does, so
XLA is asked many times with every rounded value nudged. A result that those runs disagree on is
held only to their spread. Short numbers such as 10 or 0.25 are never nudged: where XLA gets one
exactly, so must the lanes.
"""

import itertools
import threading
from concurrent.futures import Future
from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsurv import lanes
from jaxsurv.lanes import chains, guards, kernel as kernels, writer
from tests.lanes.support import TARGETS

TOLERANCE = {"float64": 1e-9, "float32": 2e-4}
_NUDGE = {"float64": 1e-14, "float32": 1e-6}
_NUDGED_RUNS = 40
_PATIENCE = 20  # seconds, for a kernel that should take microseconds
# The words in a line of source that show that it forms sums.
_ADDS_ZEROS = [
    *("sum", "mean", "@", "grad", "jvp", "linalg", "scan"),
    *("quantile", "median", "cov", "trapezoid", "polyval", "interp"),
]


class Verdict(NamedTuple):
    """``kind`` is "agrees", "excused", "fallback", "differs", "fails" or "hangs"."""

    kind: str
    detail: str = ""
    output: str = ""
    replicate: int = 0

    @property
    def is_fault(self):
        return self.kind in ("differs", "fails", "hangs")


def _axes(program):
    """Return ``in_axes`` for ``vmap``: None for an argument that the replicates share."""
    return tuple(None if name in program.shared else 0 for name in program.data)


def _traced(program):
    """The jaxpr, and the value of its symbol if n can be one, as it is for the estimators."""
    example = program.example()
    if program.mode == "symbolic":
        (n,) = jax.export.symbolic_shape("n")
        shapes = [
            jax.ShapeDtypeStruct([n if k == program.n else k for k in a.shape], a.dtype)
            for a in example
        ]
        try:
            general = jax.make_jaxpr(program.function())(*shapes)
        except Exception:  # most of jax.numpy can do without the value of a length, but not all
            pass
        else:
            return general, (("n", program.n),)
    return jax.make_jaxpr(program.function())(*example), ()


def _in_lanes(program):
    """The outputs. Raises ``TimeoutError`` if the kernel does not return."""
    target = list(TARGETS.values())[program.target % len(TARGETS)]
    width = 1 if program.mode in ("one lane", "dealt") else target.lanes
    traced, symbols = _traced(program)
    with ExitStack() as stack:
        # With these thresholds lowered, small programs take the paths that are meant for large.
        if program.mode == "dealt":
            stack.enter_context(patch.object(writer, "DEALT_FROM", 17))
        if program.mode == "cut":
            stack.enter_context(patch.multiple(chains, _LONG=2, _READERS=1))
        if program.mode == "cut" or program.target % 2:
            stack.enter_context(patch.object(guards, "_WORTH_A_BRANCH", 1))
        kernel = lanes.build(traced, [axis == 0 for axis in _axes(program)], width, target)
    outcome = Future()

    def run():
        try:
            arguments = len(program.data["seed"]), [*program.data.values()], symbols
            with patch.object(kernels, "_ROWS_FOR_A_THREAD", 1):
                outcome.set_result(kernel(*arguments, threads=2))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # a pool's thread would hold up the exit
    return outcome.result(_PATIENCE)


def by_xla(program):
    """Return the outputs as XLA computes them for all the replicates together."""
    function = jax.jit(jax.vmap(program.function(), _axes(program)))
    return [np.asarray(values) for values in function(*program.data.values())]


def _as_written(program):
    """With no rewrites, and a replicate at a time: XLA's minimum of a large array can miss NaN."""
    function = jax.jit(program.function(), compiler_options={"xla_disable_hlo_passes": "algsimp"})
    runs = [function(*program.example(k)) for k in range(len(program.data["seed"]))]
    return [np.stack(values) for values in zip(*runs, strict=True)]


def _nudged(x, site, run, loosely):
    """x changed in its last digits, unless it is short or ``run`` is 0. XLA cannot see through.

    ``loosely``, each element changes by the rounding of the largest, even if it is short or 0.
    """
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    plain = lax.stop_gradient(x)
    # The noise, between -1 and 1, is a hash of the value, its position, its site and the run.
    mixed = lax.bitcast_convert_type(plain.astype("float64"), "uint64")
    mixed += lax.iota("uint64", x.size).reshape(x.shape) * 7919 + site * 104729 + run * 15485863
    for shift in (29, 31, 30):
        mixed = (mixed ^ (mixed >> shift)) * np.uint64(0x9E3779B97F4A7C15)
    noise = (mixed >> 44).astype(x.dtype) / 2**19 - 1
    if loosely:
        largest = jnp.max(jnp.abs(plain), where=jnp.isfinite(plain), initial=0.0)
        return jnp.where(run == 0, x, x + _NUDGE[x.dtype.name] * noise * largest)
    is_short = (jnp.abs(plain) < 2**20) & (jnp.round(plain * 1024) == plain * 1024)
    return x * jnp.where(is_short | (run == 0), 1, 1 + _NUDGE[x.dtype.name] * noise)


def _nudged_runs(program):
    """For each output, its values in run 0, which is not nudged, and in the others."""

    def function(run, *args):
        sites = itertools.count()

        def marked(x, loosely=False):
            return _nudged(x, next(sites), run, loosely)

        return program.function(marked)(*args)

    compiled = jax.jit(jax.vmap(function, (None, *_axes(program))))
    runs = [compiled(np.uint64(run), *program.data.values()) for run in range(_NUDGED_RUNS)]
    return [np.stack(values) for values in zip(*runs, strict=True)]


def _agree(ours, theirs, signed_zeros, allowance=0.0):
    """Element by element. NaN is among the answers that are asked for, so it must meet a NaN."""
    if ours.dtype.kind != "f":
        return ours == theirs
    tolerance, tiny = TOLERANCE[ours.dtype.name], np.finfo(ours.dtype).tiny
    with np.errstate(all="ignore"):
        near = np.abs(ours - theirs) <= tolerance * np.abs(theirs) + allowance + 4 * tiny
    same = (ours == theirs) | (near & np.isfinite(theirs)) | (np.isnan(ours) & np.isnan(theirs))
    other_zero = (ours == 0) & (theirs == 0) & (np.signbit(ours) != np.signbit(theirs))
    return same & ~(other_zero & signed_zeros)


def _excused(ours, runs, signed_zeros):
    """Where the lanes agree with some run, or are within a few times the runs' own spread."""
    if ours.dtype.kind != "f":
        return (runs == ours).any(axis=0) | (runs != runs[0]).any(axis=0)
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(runs.max(axis=0) - runs.min(axis=0), nan=0.0, posinf=np.inf)
        # What cancels to nothing is left with the rounding of the terms that are near 1.
        allowance = 10 * spread + 100 * np.finfo(ours.dtype).eps
    unsettled = (np.isfinite(runs) != np.isfinite(runs[0])).any(axis=0)
    return _agree(ours, runs, signed_zeros, allowance).any(axis=0) | unsettled


def _keeps_signed_zeros(program, name):
    """XLA itself gives a sum of zeros either sign, by its size. A derivative is full of sums."""
    needed = program.needed_for([name])
    return not any(word in program.lines[line] for line in needed for word in _ADDS_ZEROS)


def judged(program):
    """Whether the lanes give XLA's answers for the program."""
    try:
        results = _in_lanes(program)
    except lanes.Unsupported as reason:
        return Verdict("fallback", str(reason))
    except TimeoutError:
        return Verdict("hangs")
    except Exception as error:
        return Verdict("fails", repr(error))
    expected = by_xla(program)
    runs = None  # the nudged runs are slow, and so are made only if they are needed
    for k, (name, ours, theirs) in enumerate(zip(program.outputs, results, expected, strict=True)):
        if (ours.dtype, ours.shape) != (theirs.dtype, theirs.shape):
            return Verdict("differs", f"{ours.dtype}{ours.shape}, not {theirs.shape}", name)
        signed_zeros = _keeps_signed_zeros(program, name)
        right = _agree(ours, theirs, signed_zeros)
        if not right.all():
            runs = runs or _nudged_runs(program)
            right |= _excused(ours, runs[k], signed_zeros)
        if not right.all():
            right |= _agree(ours, _as_written(program)[k], signed_zeros)
        if not right.all():
            replicate, *place = np.argwhere(~right)[0].tolist()
            wrong = (replicate, *place)
            detail = f"{name}{place} is {ours[wrong]!r} in lanes and {theirs[wrong]!r} by XLA"
            return Verdict("differs", detail, name, replicate)
    return Verdict("agrees" if runs is None else "excused")
