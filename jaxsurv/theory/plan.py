"""What ``power`` returns, and the normal law from which it gets a power or a sample size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core.options import Scalar, is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory.computing import float_if_known, misses_subjects
from jaxsurv.theory.covariates import Numbers, numbers
from jaxsurv.theory.directions import oriented
from jaxsurv.theory.follow_up import deaths_by_arm, share_entered
from jaxsurv.theory.looks import NO_DRIFT, SequentialLaw
from jaxsurv.theory.setting import Setting, Vector, ending
from jaxsurv.theory.stopping import Boundaries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDS = 7  # of allowing for rejections on the wrong side, which are rare at any useful power
_DEFAULT_DATES = 20


def _special_functions(*values: object) -> ModuleType:
    """SciPy's, which are in float64 and compile nothing; or JAX's, if it is tracing a value."""
    import scipy.special

    return scipy.special if is_known(values) else jax.scipy.special


class ZLaw(NamedTuple):
    """With n subjects, z is normal with mean sqrt(n) ``drift`` and standard deviation ``spread``.

    A one-sided test rejects when z is large. Pickled results hold these fields by name.
    """

    drift: Scalar
    spread: Scalar
    alpha: Scalar
    sides: int

    def _chance_above(self, mean: Scalar | Numbers) -> Scalar:
        """The chance that a z of that mean is above the upper critical value."""
        special = _special_functions(self, mean)
        critical = -special.ndtri(self.alpha / self.sides)
        return special.ndtr((mean - critical) / self.spread)

    def power(self, n: Scalar | Numbers) -> Scalar:
        """The chance of rejecting with n subjects, on either side if the test has two."""
        mean = n**0.5 * self.drift
        if self.sides == 1:
            return self._chance_above(mean)
        return self._chance_above(mean) + self._chance_above(-mean)

    def subjects(self, power: Scalar) -> Scalar:
        """The n that has that power, rounded up unless it is traced."""
        special, known = _special_functions(self, power), is_known(self, power)
        drift = self.drift if self.sides == 1 else oriented(self.drift, side=None)
        if known and drift < NO_DRIFT:
            raise InputError("No n gives that power: there is no effect in the test's direction.")
        critical = -special.ndtri(self.alpha / self.sides)
        mean = critical + self.spread * special.ndtri(power)
        if self.sides == 2:
            # A rejection on the wrong side counts too, so a little less is needed on the right one.
            for _ in range(_ROUNDS):
                mean = critical + self.spread * special.ndtri(power - self._chance_above(-mean))
        n = (mean / drift) ** 2
        # Rounding first keeps an n that is whole, but for rounding error, from going up by one.
        return math.ceil(round(n, 7)) if known else n


@dataclass(frozen=True, eq=False, repr=False)
class Power:
    """A planned study, and the power of its test.

    If it has looks, then ``n``, ``events`` and ``end`` are for a trial that is not stopped early.

    Attributes:
        power: The chance of rejecting.
        n: The subjects in all arms together.
        events: How many events are expected by the end.
        end: The date of the analysis, or the longest follow-up. It is infinite if there is none.
    """

    power: Scalar
    n: Scalar
    events: Scalar
    end: Scalar
    _test: str  # its name in a sentence
    _law: ZLaw
    _setting: Setting
    _looks: SequentialLaw | None = None

    @classmethod
    def _of(cls, law: ZLaw, n: Scalar, share_dying: Scalar, test: str, setting: Setting) -> "Power":
        """The plan with n subjects."""
        limits = [limit for design in setting.designs for limit in design.cohorts().limits]
        end = max(limits) if is_known(limits) else jnp.max(jnp.stack(limits))
        is_whole = is_known(n) and float(n).is_integer()
        return cls(
            power=float_if_known(law.power(n)),
            n=int(n) if is_whole else float_if_known(n),
            events=float_if_known(n * share_dying),
            end=float_if_known(end),
            _test=test,
            _law=law,
            _setting=setting,
        )

    @classmethod
    def _with_looks(cls, looks: SequentialLaw, n: Scalar, test: str, setting: Setting) -> "Power":
        """The plan with n subjects and those looks."""
        last = ZLaw(
            float(looks.drift[-1]), float(looks.spread[-1]), looks.bounds.alpha, looks.bounds.sides
        )
        by_date = [
            replace(d, events=None) if isinstance(d, Accrual) else d for d in setting.designs
        ]
        setting = ending(setting._replace(designs=tuple(by_date)), looks.date[-1])
        plan = cls._of(last, n, looks.share_dying[-1], test, setting)
        return replace(plan, power=looks.power(float(n)), _looks=looks)

    def _power_with(self, sizes: np.ndarray) -> np.ndarray:
        """The power with other numbers of subjects, and the same dates."""
        if self._looks is None:
            return np.asarray(self._law.power(sizes))
        return np.array([self._looks.power(n) for n in sizes])

    @property
    def boundaries(self) -> Boundaries | None:
        """The bounds at the looks, or None if there is only one analysis."""
        return None if self._looks is None else self._looks.bounds

    @property
    def looks(self) -> pd.DataFrame | None:
        """A row for each look, or None if there is only one analysis.

        It has the expected ``date``, the subjects ``enrolled`` and the ``events`` by then, the
        ``fraction`` of the information, the bounds for ``efficacy`` and any for ``futility``, and
        the chances that the trial stops there to ``reject`` or because it is ``futile``.
        """
        if self._looks is None:
            return None
        law, n = self._looks, float(self.n)
        progress = {
            "date": law.date,
            "enrolled": n * law.share_entered,
            "events": n * law.share_dying,
        }
        bounds = law.bounds.summary().drop(columns=["nominal", "alpha_spent"])
        reject, futile = law.chances(n)
        table = pd.DataFrame(progress, index=bounds.index).join(bounds)
        return table.assign(reject=reject, futile=futile)

    @property
    def expected(self) -> pd.Series:
        """The means of ``n``, ``events`` and ``end`` when the trial stops, early or not."""
        if self._looks is None:
            enrolled = self.n * share_entered(self._setting, float(self.end))
            return pd.Series({"n": enrolled, "events": self.events, "end": self.end})
        law, n = self._looks, float(self.n)
        by_look = np.array([n * law.share_entered, n * law.share_dying, law.date])
        chances = law.ends(n)
        # A last look with no date adds nothing if it is never reached.
        return pd.Series(by_look[:, chances > 0] @ chances[chances > 0], ["n", "events", "end"])

    def _to_stored(self) -> dict[str, object]:
        """What a pickle holds. Its keys are a stored format, and its records are plain dicts."""
        stored = {f.name.lstrip("_"): getattr(self, f.name) for f in fields(self)}
        del stored["looks"]
        if self._looks is not None:
            stored["looks"] = self._looks._asdict()
        return stored | {"law": self._law._asdict(), "setting": self._setting._asdict()}

    @classmethod
    def _from_stored(
        cls,
        test: str,
        law: Mapping[str, Any],
        setting: Mapping[str, Any],
        looks: Mapping[str, Any] | None = None,
        **public: Scalar,
    ) -> "Power":
        """The inverse of ``_to_stored``."""
        by_look = None if looks is None else SequentialLaw(**looks)
        return cls(
            **public, _test=test, _law=ZLaw(**law), _setting=Setting(**setting), _looks=by_look
        )

    def _events_by_arm(self, date: float) -> np.ndarray:
        if date <= 0:
            return np.zeros(len(self._setting.truths))
        shares, unaccounted = deaths_by_arm(ending(self._setting, date))
        if misses_subjects(unaccounted):
            warn_the_user(f"The events by {date:g} may be wrong: an integral does not settle.")
        return np.asarray(self.n * shares)

    def expected_events(self, dates: Vector | None = None) -> pd.DataFrame:
        """How the study is expected to fill with subjects and events.

        Args:
            dates: One date or several, counted from the first entry. By default there are 20, up to
                the end. A later one supposes that follow-up goes on.

        Returns:
            A row for each ``date``, with the subjects ``enrolled`` and the ``events`` by then. If
            there are several arms, ``events_0``, ``events_1`` and so on give each one's.
        """
        if dates is None:
            if self.end == math.inf:
                raise InputError("This design has no end, so give the dates.")
            dates = np.linspace(0, self.end, _DEFAULT_DATES + 1)[1:]
        rows = []
        for date in map(float, np.ravel(numbers("dates", dates))):
            events = self._events_by_arm(date)
            enrolled = self.n * share_entered(self._setting, date)
            row = {"date": date, "enrolled": enrolled, "events": events.sum()}
            if len(events) > 1:
                row |= {f"events_{arm}": count for arm, count in enumerate(events)}
            rows.append(row)
        return pd.DataFrame(rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the number of subjects, with this plan marked.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.power_curve(self, ax=ax)

    def __repr__(self) -> str:
        sides = "Two" if self._law.sides == 2 else "One"
        end = f" by {self.end:.4g}" if self.end < math.inf else ""
        text = (
            f"{sides}-sided {self._test} at {100 * self._law.alpha:g}%\n"
            f"Power {self.power:.4f}, with n = {self.n:,.10g} "
            f"and {self.events:,.1f} events expected{end}"
        )
        if (looks := self.looks) is None:
            return text
        n, events, length = self.expected
        mean = f"On average it stops with n = {n:,.1f} and {events:,.1f} events, at {length:.4g}"
        return "\n".join([text, mean, looks.to_string(float_format="{:.4g}".format, na_rep="")])
