"""What ``power`` returns."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory.computing import computed, misses_subjects
from jaxsurv.theory.covariates import numbers
from jaxsurv.theory.population import population
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import Setting, ending
from jaxsurv.theory.times import RULE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _special(*values: Any) -> Any:
    import scipy.special

    return scipy.special if is_known(values) else jax.scipy.special


class ZLaw(NamedTuple):
    """With n subjects, z is normal with mean sqrt(n) ``drift`` and deviation ``spread``."""

    drift: Any
    spread: Any
    alpha: Any
    sides: int

    def _beyond(self, mean: Any) -> Any:
        special = _special(self, mean)
        return special.ndtr((mean + special.ndtri(self.alpha / self.sides)) / self.spread)

    def power(self, n: Any) -> Any:
        """The chance of rejecting, on either side if the test has two."""
        mean = n**0.5 * self.drift
        return self._beyond(mean) + (self.sides - 1) * self._beyond(-mean)

    def subjects(self, power: Any) -> Any:
        """The inverse of ``power``, rounded up unless it is traced."""
        special, known = _special(self, power), is_known(self, power)
        drift, wrong_side = abs(self.drift) if self.sides == 2 else self.drift, 0.0
        if known and drift < 1e-9:
            raise InputError("No n gives that power: there is no effect in the test's direction.")
        for _ in range(8):
            mean = self.spread * special.ndtri(power - wrong_side) - special.ndtri(
                self.alpha / self.sides
            )
            wrong_side = (self.sides - 1) * self._beyond(-mean)
        return math.ceil(round((mean / drift) ** 2, 7)) if known else (mean / drift) ** 2


def _deaths(setting: Setting) -> tuple[jax.Array, jax.Array]:
    people = population(setting, RULE)
    return jnp.sum(people.deaths.reshape(len(setting.truths), -1), axis=1), people.unaccounted


def deaths_by_arm(setting: Setting) -> tuple[np.ndarray, float]:
    """Each arm's events for each subject in the study, and the share that the grid missed."""

    def attempt(setting: Setting) -> tuple[tuple[np.ndarray, float], float]:
        deaths, unaccounted = computed(_deaths, setting)
        return (deaths, unaccounted), unaccounted

    return until_settled(attempt, setting)[0]


def _entered(setting: Setting, date: Any) -> jax.Array:
    shares = [d.entered(date) if isinstance(d, Accrual) else 1.0 for d in setting.designs]
    return jnp.sum(setting.weights() * jnp.stack(shares)[:, None])


@dataclass(frozen=True, eq=False, repr=False)
class Power:
    """The ``power`` with ``n`` subjects, who are expected to have ``events`` by the ``end``."""

    power: Any
    n: Any
    events: Any
    end: Any
    _test: str
    _law: ZLaw
    _setting: Setting

    @classmethod
    def _of(cls, law: ZLaw, n: Any, died: Any, test: str, setting: Setting) -> "Power":
        """``died`` is the share who have an event."""
        limits = [limit for design in setting.designs for limit in design.cohorts().limits]
        values = (
            law.power(n),
            n,
            n * died,
            max(limits) if is_known(limits) else jnp.max(jnp.stack(limits)),
        )
        power, n, events, end = (float(a) if is_known(a) else a for a in values)
        return cls(
            power, int(n) if is_known(n) and n.is_integer() else n, events, end, test, law, setting
        )

    def _to_stored(self) -> dict[str, Any]:
        stored = {f.name.lstrip("_"): getattr(self, f.name) for f in fields(self)}
        return stored | {"law": self._law._asdict(), "setting": self._setting._asdict()}

    @classmethod
    def _from_stored(cls, test: str, law: Any, setting: Any, **public: Any) -> "Power":
        return cls(**public, _test=test, _law=ZLaw(**law), _setting=Setting(**setting))

    def expected_events(self, dates: Any = None) -> pd.DataFrame:
        """The subjects ``enrolled`` and the ``events``, in all and by arm, on each date.

        By default there are 20 dates up to the end. A later one supposes that follow-up goes on.
        """
        if dates is None and self.end == math.inf:
            raise InputError("This design has no end, so give the dates.")
        dates = np.linspace(0, self.end, 21)[1:] if dates is None else numbers("dates", dates)
        rows = []
        for date in map(float, dates.flat):
            deaths = np.zeros(len(self._setting.truths))
            if date > 0:
                shares, unaccounted = deaths_by_arm(ending(self._setting, date))
                deaths = self.n * shares
                if misses_subjects(unaccounted):
                    warn_the_user(
                        f"The events by {date:g} may be wrong: an integral does not settle."
                    )
            enrolled = self.n * float(computed(_entered, self._setting, date))
            arms = (
                {f"events_{k}": count for k, count in enumerate(deaths)} if deaths[1:].size else {}
            )
            rows.append({"date": date, "enrolled": enrolled, "events": deaths.sum(), **arms})
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The power against the number of subjects."""
        from jaxsurv import plots

        return plots.power_curve(self, ax=ax)

    def __repr__(self) -> str:
        sides = "Two" if self._law.sides == 2 else "One"
        end = f" by {self.end:.4g}" if self.end < math.inf else ""
        return (
            f"{sides}-sided {self._test} at {100 * self._law.alpha:g}%\n"
            f"Power {self.power:.4f}, with n = {self.n:,.10g} "
            f"and {self.events:,.1f} events expected{end}"
        )
