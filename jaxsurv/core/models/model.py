"""A log-likelihood or estimating equations for one row, with the parameters that they take."""

from __future__ import annotations

import inspect
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Values
from jaxsurv.core.options import is_known, known_number
from jaxsurv.errors import InputError, one_of

_EXAMPLE = 'start={"shape": 1.0, "beta": jnp.zeros(2)}'


class Layout(NamedTuple):
    """Where each entry of a dict of parameters lies in the flat vector that a fit reports."""

    keys: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    def names_of(self, key: str) -> list[str]:
        """The names of one entry's elements, such as "shape", or "beta[0]" and "beta[1]"."""
        shape = self.shapes[self.keys.index(key)]
        if shape == ():
            return [key]
        return [f"{key}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]

    def names(self) -> list[str]:
        """The name of each element of the flat vector."""
        return [name for key in self.keys for name in self.names_of(key)]

    def unpack(self, flat: Array) -> dict[str, Array]:
        """The dict, from an array whose last axis runs over the parameters."""
        entries, first = {}, 0
        for key, shape in zip(self.keys, self.shapes, strict=True):
            size = math.prod(shape)
            entries[key] = flat[..., first : first + size].reshape(flat.shape[:-1] + shape)
            first += size
        return entries

    def by_element(self, values: Values, argument: str) -> dict[str, ArrayLike]:
        """Values by the names of elements, from values of whole entries or of elements.

        One number for an entry that is an array stands for each of its elements.
        """
        if not isinstance(values, Mapping):
            raise InputError(f'{argument} must be a dict, such as {{"{self.keys[0]}": 1.0}}.')
        elements: dict[str, ArrayLike] = {}
        for name, value in values.items():
            one_of(f"parameter in {argument}", name, dict.fromkeys([*self.keys, *self.names()]))
            array = _numbers(f"{argument}[{name!r}]", value)
            shape = self.shapes[self.keys.index(name)] if name in self.keys else ()
            if array.shape not in ((), shape):
                raise InputError(
                    f"{argument}[{name!r}] must have shape {shape}, not {array.shape}."
                )
            names = self.names_of(name) if name in self.keys else [name]
            for position, element in enumerate(names):
                elements[element] = array.ravel()[position if array.shape else 0]
        return elements


def _numbers(name: str, value: ArrayLike) -> Array | np.ndarray:
    """An array of floats. It is NumPy's unless JAX is tracing it, so that it keeps every digit."""
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        return np.array(value, float) if is_known(value) else jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array, not {value!r}.") from None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An estimator of your own, given by one pure JAX function ``row(params, column, ...)``.

    The estimate maximises the sum over the rows of ``loglik``, or makes the sum of ``equations``
    zero. With psi for a row's equations, or for the gradient of its log-likelihood, the sandwich is

        V W V',   where V is the inverse of sum d psi / d params, and W is sum psi psi'.

    That is Johnson's Theorem 1 and, for equations, Huber's (1967) M-estimator, which Stefanski and
    Boos (2002) explain. ``js.solve`` fits a model to a table, ``js.core.solve`` in a trial, and
    ``js.solve_many`` to many data sets. ``js.asymptotics`` and ``js.power`` take it as estimator.

    Args:
        loglik: Gives one row's log-likelihood. Its first argument is a dict like ``start``, and
            each other one is that row's part of a column: a number from a column (n,), and a vector
            from one (n, p). So with columns of shape (clusters, members), a row is a cluster.
        equations: In place of ``loglik``, gives one number for each parameter, as an array, a list
            or a dict like ``start``. They must be smooth in the parameters.
        start: Each parameter's name, with the number or the array at which the search begins.
        positive: The names of those that must be above 0. They are fitted on the log scale.
        breaks: Any times at which the function jumps or has a corner. Only ``js.asymptotics`` and
            ``js.power`` need them, to integrate over the times.

    >>> import jaxsurv as js
    >>> def row(params, time, event):
    ...     return event * jnp.log(params["rate"]) - params["rate"] * time
    >>> model = js.Model(loglik=row, start={"rate": 1.0}, positive=["rate"])
    >>> fit = js.solve(model, {"time": [2, 3, 5, 10], "event": [1, 1, 0, 1]})
    >>> round(float(fit.params["rate"]), 6)
    0.15
    """

    loglik: Callable[..., ArrayLike] | None = None
    _: KW_ONLY
    equations: Callable[..., object] | None = None
    start: Values = field(default_factory=dict)
    positive: Sequence[str] = ()
    breaks: Sequence[float] = ()

    def __post_init__(self) -> None:
        if (self.loglik is None) == (self.equations is None):
            raise InputError("Give a Model either loglik= or equations=, and not both.")
        self._arguments()  # which checks the function
        if not isinstance(self.start, Mapping) or not self.start:
            raise InputError(f"start must be a dict of the parameters, as in {_EXAMPLE}.")
        if not all(isinstance(key, str) for key in self.start):
            raise InputError(f"The keys of start must be names, as in {_EXAMPLE}.")

        # These are copies, so that a later change to the user's dict or lists changes no model.
        start = {key: _numbers(f"start[{key!r}]", value) for key, value in self.start.items()}
        positive = (self.positive,) if isinstance(self.positive, str) else tuple(self.positive)
        breaks = sorted(known_number("breaks", time) for time in np.ravel(self.breaks))
        vars(self).update(start=start, positive=positive, breaks=tuple(breaks))

        if not self.names:
            raise InputError(f"start holds no parameter. Write it as in {_EXAMPLE}.")
        for name in positive:
            one_of("parameter in `positive`", name, dict.fromkeys([*start, *self.names]))
        self._require_in_range(self._layout().by_element(start, "start"), "start")

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each element of a fit's ``params``, in the order of ``start``."""
        return tuple(self._layout().names())

    def unpack(self, params: ArrayLike) -> dict[str, Array]:
        """A flat vector as a dict like ``start``.

        Args:
            params: One number for each parameter, such as a fit's ``params`` or ``se``. It may have
                leading axes, as a batch of fits has.

        Returns:
            The same numbers under the keys of ``start``, and in its shapes.
        """
        flat = _numbers("params", params)
        if flat.shape[-1:] != (len(self.names),):
            raise InputError(f"The model has {len(self.names)} parameters, not {flat.shape}.")
        return self._layout().unpack(flat)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Model({self._kind()}={self._call()}, parameters={list(self.names)})"

    def _kind(self) -> str:
        return "equations" if self.loglik is None else "loglik"

    def _function(self) -> Callable[..., object]:
        return getattr(self, self._kind())

    def _call(self, arguments: Sequence[str] = ()) -> str:
        """A call with those arguments, or with all, such as "row(params, time, event)"."""
        name = getattr(self._function(), "__name__", "row").replace("<lambda>", "row")
        return f"{name}({', '.join(['params', *(arguments or self._arguments())])})"

    def _arguments(self) -> dict[str, bool]:
        """The function's arguments after the parameters, and whether each needs a column."""
        if not callable(self._function()):
            raise InputError(f"{self._kind()} must be a function, as row(params, time, event) is.")
        arguments = list(inspect.signature(self._function()).parameters.values())
        by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        if len(arguments) < 2 or any(argument.kind not in by_name for argument in arguments[1:]):
            raise InputError(
                f"{self._kind()} must take the parameters and then each column by its name, as "
                "row(params, time, event) does."
            )
        return {argument.name: argument.default is argument.empty for argument in arguments[1:]}

    def _layout(self) -> Layout:
        return Layout(tuple(self.start), tuple(np.shape(value) for value in self.start.values()))

    def _positive_names(self) -> list[str]:
        """The elements that must be above 0."""
        layout = self._layout()
        whole = [
            name for key in self.positive if key in layout.keys for name in layout.names_of(key)
        ]
        return [name for name in layout.names() if name in whole or name in self.positive]

    def _require_in_range(self, elements: Mapping[str, ArrayLike], argument: str) -> None:
        """Raise for a known value that is not finite, or not positive where it must be."""
        positive = self._positive_names()
        for name, value in elements.items():
            if is_known(value):
                known_number(f"{argument}[{name!r}]", value, positive=name in positive)

    def _to_stored(self) -> dict[str, bytes]:
        """What a pickle holds."""
        import cloudpickle  # Plain pickle refuses lambdas and a notebook's functions.

        return {"payload": cloudpickle.dumps({f.name: getattr(self, f.name) for f in fields(self)})}

    @classmethod
    def _from_stored(cls, payload: bytes) -> Model:
        """The inverse of ``_to_stored``."""
        return cls(**pickle.loads(payload))


def require_model(model: object) -> Model:
    """The first argument of ``solve`` and its kin, checked."""
    if not isinstance(model, Model):
        raise InputError(
            f"The first argument must be a js.Model, not {type(model).__name__}. Make one with "
            f"js.Model(loglik=row, {_EXAMPLE})."
        )
    return model
