"""A covariate that changes during follow-up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law, standard_exponential
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import STATIC, Parameter, by_subject, listed, set_fields, settings


def _checked_value(value: Parameter) -> Parameter:
    """True and False are values that a covariate may have, though not a distribution's."""
    if isinstance(value, bool | np.bool_):
        return float(value)
    return by_subject("values", value)


def _checked_break(time: Parameter | Law) -> Parameter | Law:
    if isinstance(time, Law):
        return time
    if isinstance(time, str):
        raise InputError(f"breaks holds times. To change on entering a state, use after={time!r}.")
    return by_subject("breaks", time, positive=True, zero=True, infinite=True)


def _require_rising(earlier: Parameter, later: Parameter) -> None:
    """One subject's times may tie by chance. Two that tie for everyone are a mistake."""
    if np.ndim(earlier) == np.ndim(later) == 0:
        if later <= earlier and later < np.inf:
            raise InputError(f"breaks must rise, but {later:g} follows {earlier:g}.")
        return
    if np.size(earlier) != np.size(later) and min(np.size(earlier), np.size(later)) > 1:
        raise InputError(f"breaks has times for {np.size(earlier)} and {np.size(later)} subjects.")
    earlier, later = np.broadcast_arrays(earlier, later)
    if np.any(later < earlier):
        i = int(np.argmax(later < earlier))
        raise InputError(
            f"breaks must rise, but for subject {i}, {later[i]:g} follows {earlier[i]:g}."
        )


@settings
class Changing:
    """A covariate that changes in steps: x(t) = values[k] from breaks[k - 1] until breaks[k].

    Put it among the columns of ``x`` in ``js.sample`` or ``js.recruit``, which then give a history
    of (start, stop] rows. The hazard at each time is that of a subject who has always had the
    current value, h(t | x(t)). That is the model which is fitted to such rows (Andersen and Gill,
    1982), so fitting them recovers ``beta``.

    Args:
        values: The first value, and then the value after each change. Each is a number, or an
            array (n,) with one for each subject.
        breaks: The times of the changes, in increasing order. Each is a number or an array (n,),
            and is infinite for one who never changes. It may instead be a distribution, from which
            each subject's wait since the previous change is drawn.
        after: The name of a state in a ``MultiState``. The breaks are then counted from the
            subject's first transition to that state, and one who makes none never changes. If there
            are no breaks, the one change comes with that transition. By default the breaks are
            counted from the subject's entry to the study.

    >>> import jaxsurv as js
    >>> dose = Changing([0, 1, 2], breaks=[1, 3])
    >>> history = js.sample(jax.random.key(1), 100, js.Exponential(0.1), x=dose, beta=-0.5)
    >>> history.start[:3].tolist(), history.x[:3, 0].tolist()
    ([0.0, 1.0, 3.0], [0.0, 1.0, 2.0])
    """

    values: Sequence[Parameter]
    breaks: Sequence[Parameter | Law] = ()
    _: KW_ONLY
    after: str | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.after is not None and not isinstance(self.after, str):
            raise InputError(f"after must be the name of one state, not {self.after!r}.")
        values, breaks = listed("values", self.values), listed("breaks", self.breaks)
        if self.after is not None and not breaks:
            breaks = (0.0,)
        if len(values) != len(breaks) + 1:
            raise InputError(
                f"There are {len(values)} values and {len(breaks)} breaks. Give one more value "
                "than there are changes, as in Changing([0, 1], breaks=[times])."
            )
        set_fields(
            self,
            values=tuple(map(_checked_value, values)),
            breaks=tuple(map(_checked_break, breaks)),
        )
        given = [time for time in self.breaks if not isinstance(time, Law) and is_known(time)]
        for earlier, later in pairwise(given):
            _require_rising(earlier, later)

    def _splits(self) -> int:
        """How many rows it can add to a history. A change at the start of a row adds none."""
        return sum(not (isinstance(time, float) and time == 0) for time in self.breaks)

    def _times(self, key: Array, n: int) -> list[Array]:
        """Each break as times (n,), which are NaN for a subject whose breaks do not rise."""
        times: list[Array] = []
        previous = jnp.zeros(n)
        for k, given in enumerate(self.breaks):
            if isinstance(given, Law):
                wait = given.inverse_hazard(standard_exponential(jax.random.fold_in(key, k), n))
                time = previous + wait
            else:
                time = jnp.full(n, given, float)
            if not is_known(self.breaks) or any(isinstance(item, Law) for item in self.breaks):
                # The constructor could not check these.
                reason = "a covariate's breaks are negative, missing or out of order"
                time = nan_where(~(time >= previous), reason, time)
            times.append(time)
            previous = time
        return times


def has_changing(x: object) -> bool:
    """Whether any of the covariates is a ``Changing``."""
    if isinstance(x, Mapping):
        x = list(x.values())
    items = x if isinstance(x, list | tuple) else [x]
    return any(isinstance(item, Changing) for item in items)


def refuse_changing(x: object) -> None:
    """Refuse such a covariate in an integral, which takes each subject's to be constant."""
    if has_changing(x):
        raise InputError(
            "A Changing covariate can only be drawn, by js.sample or js.recruit. To find a power, "
            "a bias or a share censored with it, simulate with js.simulate."
        )
