"""Run a trial as a chain of stages: each estimator that it calls, and the code between them.

Every stage takes a few hundred replicates at a time, in lanes if it can and by XLA if not. So an
operation that lanes lack costs only its own stage, and a nested vmap is just more replicates.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxsurv import lanes
from jaxsurv.runtime.backends import Compilable, report
from jaxsurv.runtime.batching import Batched, make_plan
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.fingerprint import describe
from jaxsurv.runtime.outlines import Site, routine_call

_ELEMENTS_AT_ONCE = 1 << 19  # in an array that passes between stages
_TYPICAL_STUDY = 10_000  # replicates, for weighing compiling against running


def _is_literal(variable: Any) -> bool:
    return hasattr(variable, "val")


def _calls_routine(equation: Any) -> bool:
    inner = equation.params["jaxpr"].eqns if equation.primitive.name == "jit" else ()
    return equation.primitive is routine_call or any(map(_calls_routine, inner))


def _flattened(
    program: Any, args: Sequence[Any], equations: list[Any], known: dict[Any, Any]
) -> Any:
    """Add the equations, opening each jit that hides an estimator, and return the outputs."""
    jaxpr = program.jaxpr
    names = dict(zip(jaxpr.invars, args, strict=True))
    for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
        names[variable] = Var(variable.aval)
        known[names[variable]] = value

    def renamed(variables: Any) -> list[Any]:
        return [v if _is_literal(v) else names[v] for v in variables]

    for equation in lanes.live_equations(jaxpr):
        if equation.primitive is not routine_call and _calls_routine(equation):
            results = _flattened(
                equation.params["jaxpr"], renamed(equation.invars), equations, known
            )
        else:
            results = [Var(v.aval) for v in equation.outvars]
            equations.append(equation.replace(invars=renamed(equation.invars), outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def _on_host(value: Any, aval: Any) -> np.ndarray:
    if lanes.is_key(aval):
        return np.asarray(jax.random.key_data(value))
    return np.asarray(value, aval.dtype)


class _Between(Compilable):
    """Equations that call no estimator."""

    name = "trial"

    def __init__(self, jaxpr: Any) -> None:
        super().__init__()
        self._program = ClosedJaxpr(jaxpr, [])

    def identity(self) -> str:
        partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        return f"{describe(self._program).digest} {partitionable}"

    def program(self) -> Any:
        return self._program

    def inline(self, *args: Any) -> Any:
        """The equations as plain JAX, with keys as their data."""
        pairs = zip(args, self._program.in_avals, strict=True)
        keys = (
            jax.random.wrap_key_data(a, impl=aval.dtype._impl) if lanes.is_key(aval) else a
            for a, aval in pairs
        )
        results = jax.core.eval_jaxpr(self._program.jaxpr, [], *keys)
        return [jax.random.key_data(a) if lanes.is_key(a) else a for a in results]


class _Stage:
    """One function, from some of the trial's variables to others. None stands for an unused result."""

    def __init__(
        self,
        code: Any,
        reads: list[Any],
        writes: list[Any],
        site: Site | None,
        shared: Callable[[Any], bool],
    ) -> None:
        self.wanted = tuple(k for k, v in enumerate(writes) if v is not None)
        self.code, self.reads, self.writes = code, reads, [writes[k] for k in self.wanted]
        self.vmaps, self.symbols = (site.vmaps, site.call.symbols) if site else ((), ())
        self.shape = site.shape if site else ()
        self.shared = [shared(v) for v in reads]
        self.mapped = tuple(
            not own or any(mapped[k] for _, mapped in self.vmaps)
            for k, own in enumerate(self.shared)
        )
        self.choice = code.choose(
            self.mapped, self.symbols, _TYPICAL_STUDY * math.prod(self.shape), self.wanted
        )
        self.backend = report(code.name, self.choice)
        self._batched: Batched | None = None

    def _spread(self, k: int, values: np.ndarray, count: int) -> np.ndarray:
        """An argument with one first axis, over the replicates and all the vmaps."""
        if not self.vmaps:
            return values
        values = values[None] if self.shared[k] else values
        values = np.expand_dims(values, [j for j, v in enumerate(self.vmaps, 1) if not v[1][k]])
        own = values.shape[1 + len(self.shape) :]
        every = np.broadcast_to(values, (count, *self.shape, *own))
        return every.reshape(count * math.prod(self.shape), *own)

    def _by_xla(self, count: int, args: list[np.ndarray], precision: str) -> Any:
        def one(fixed: Any, own: Any) -> Any:
            parts = iter(fixed), iter(own[1:])
            results = jax.tree.leaves(self.code.inline(*(next(parts[m]) for m in self.mapped)))
            return [results[k] for k in self.wanted], None

        fixed, own = (
            [a for a, m in zip(args, self.mapped, strict=True) if m == own] for own in (0, 1)
        )
        if self._batched is None:
            elements = max([describe(self.code.program()).elements, *(a[0].size for a in own)])
            self._batched = Batched(make_plan(elements, most_chunks=8), precision)
        step, own = self._batched.plan.capacity, [np.zeros(count, np.int8), *own]
        parts = [
            self._batched(one, fixed, [a[i : i + step] for a in own])[0]
            for i in range(0, count, step)
        ]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def __call__(self, count: int, args: list[np.ndarray], precision: str) -> list[np.ndarray]:
        args = [self._spread(k, a, count) if self.mapped[k] else a for k, a in enumerate(args)]
        every = count * math.prod(self.shape)
        if isinstance(self.choice, str):
            results = self._by_xla(every, args, precision)
        else:
            results = self.choice(every, args, self.symbols)
        return [a.reshape(count, *self.shape, *a.shape[1:]) for a in results]


class Staged:
    """A trial's closed jaxpr, whose last argument is the replicate's index. Threads may share it."""

    def __init__(self, program: Any, precision: str) -> None:
        self._jaxpr, self._precision = program.jaxpr, precision
        self._equations: list[Any] = []
        known: dict[Any, Any] = {}
        self._outputs = _flattened(program, self._jaxpr.invars, self._equations, known)
        self._constants = {v: _on_host(value, v.aval) for v, value in known.items()}
        self._stages: list[_Stage] | None = None
        self._lock = threading.Lock()

    def _is_shared(self, v: Any) -> bool:
        return _is_literal(v) or v in self._constants or v in self._jaxpr.invars[:-1]

    def _groups(self) -> Iterator[list[Any]]:
        """All that waits for no further estimator, then each estimator that is ready, and so on."""
        level: dict[Any, int] = {}
        between, calls = defaultdict(list), defaultdict(list)
        for equation in self._equations:
            ready = max((level.get(v, 0) for v in equation.invars if not _is_literal(v)), default=0)
            is_call = equation.primitive is routine_call
            (calls if is_call else between)[ready].append(equation)
            level.update(dict.fromkeys(equation.outvars, ready + is_call))
        for k in sorted({*between, *calls}):
            yield from filter(None, [between[k]])
            yield from ([equation] for equation in calls[k])

    def _build(self) -> list[_Stage]:
        stages, wanted = [], {v for v in self._outputs if not _is_literal(v)}
        for group in reversed(list(self._groups())):
            made = dict.fromkeys(v for equation in group for v in equation.outvars)
            if group[0].primitive is routine_call:
                site, reads = group[0].params["site"], group[0].invars
                writes = [v if v in wanted else None for v in made]
                code = site.call.template
            else:
                used = dict.fromkeys(v for e in group for v in e.invars if not _is_literal(v))
                site, reads, writes = (
                    None,
                    [v for v in used if v not in made],
                    [v for v in made if v in wanted],
                )
                code = _Between(
                    Jaxpr(
                        [],
                        reads,
                        writes,
                        group,
                        debug_info=self._jaxpr.debug_info._replace(
                            arg_names=None, result_paths=None
                        ),
                    )
                )
            wanted.update(v for v in reads if not _is_literal(v))
            stages.append(_Stage(code, reads, writes, site, self._is_shared))
        return stages[::-1]

    def stages(self) -> list[_Stage]:
        """Compiled on first use."""
        with self._lock, computing_in(self._precision):
            if self._stages is None:
                self._stages = self._build()
        return self._stages

    def backends(self) -> list[str]:
        """What runs the stages, in words."""
        return sorted({stage.backend for stage in self.stages()})

    def _chunk(self, shared: dict[Any, Any], indices: np.ndarray) -> list[np.ndarray]:
        values = {**shared, self._jaxpr.invars[-1]: indices}

        def value(v: Any) -> np.ndarray:
            return _on_host(v.val, v.aval) if _is_literal(v) else values[v]

        for stage in self.stages():
            results = stage(len(indices), [value(v) for v in stage.reads], self._precision)
            values.update(zip(stage.writes, results, strict=True))
        return [np.broadcast_to(value(v), (len(indices), *v.aval.shape)) for v in self._outputs]

    def __call__(self, shared: Sequence[Any], indices: np.ndarray) -> list[np.ndarray]:
        """Each output, with a first axis over those replicates."""
        given = {**self._constants, **dict(zip(self._jaxpr.invars, shared, strict=False))}
        largest = max((v.aval.size for stage in self.stages() for v in stage.writes), default=1)
        step = 1 << max(0, (_ELEMENTS_AT_ONCE // max(largest, 1)).bit_length() - 1)
        step = max(step, 8) if largest <= _ELEMENTS_AT_ONCE else step
        parts = [self._chunk(given, indices[i : i + step]) for i in range(0, len(indices), step)]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
