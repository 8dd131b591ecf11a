"""What ``boundaries`` returns, and the decision to which its bounds lead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxsurv.core.numerics.numpy_or_jax import library_of, upper_p_value
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.core.sequential import ByLook
from jaxsurv.errors import InputError
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.populations.settings import STATIC, settings

if TYPE_CHECKING:
    import pandas as pd


class Decision(NamedTuple):
    """Where a sequential test stopped, and why.

    Attributes:
        look: The look at which it stopped, counted from 0.
        reject: Whether it crossed a bound for efficacy.
        futile: Whether it stopped early, at a bound for futility.
        reject_at: For each look, whether it rejected there. The mean is the power by look.
        futile_at: For each look, whether it stopped there for futility.
        failed: Whether z or a bound was NaN at a look that it reached. The other fields then mean
            nothing. A study counts such a replicate as failed without being told.
    """

    look: ByLook
    reject: ByLook
    futile: ByLook
    reject_at: ByLook
    futile_at: ByLook
    failed: ByLook


@settings
class Boundaries:
    """The bounds of a sequential test with k looks. They are for a z that is large if it rejects.

    Attributes:
        fractions: Each look's information, as a share of what was planned, (k,).
        efficacy: The test stops and rejects if z is at or above this, or |z| if it has two sides,
            (k,). It is infinite at a look that spends nothing.
        futility: The test stops without rejecting if z is below this, (k - 1,). It is minus
            infinity at a look that has no such bound.
        alpha_spent: The alpha that has been spent by each look, on all sides together, (k,).
        alpha: The test's level.
        power: The power that was asked for, or None.
        drift: The mean of z at a fraction of 1 that gives that power, or None.
        sides: 1 or 2.
        binding: Whether the level counts on a stop at the bounds for futility.
    """

    fractions: ByLook
    efficacy: ByLook
    futility: ByLook
    alpha_spent: ByLook
    alpha: Scalar
    power: Scalar | None
    drift: Scalar | None
    sides: int = field(metadata=STATIC)
    binding: bool = field(metadata=STATIC)

    @property
    def nominal(self) -> ByLook:
        """The p-value, with the test's own number of sides, that rejects at each look."""
        return self.sides * upper_p_value(library_of(self).asarray(self.efficacy))

    @property
    def inflation(self) -> float:
        """The planned information over that of a test with one look and the same ``power``."""
        if self.power is None or self.drift is None:
            raise InputError("The inflation depends on the power. Give js.boundaries a power=.")
        quantile = NormalDist().inv_cdf
        drift_of_one_look = quantile(float(self.power)) - quantile(float(self.alpha) / self.sides)
        return (float(self.drift) / drift_of_one_look) ** 2

    def decide(self, z: ArrayLike | Sequence[ArrayLike]) -> Decision:
        """Find the first look at which a trial crosses a bound.

        Args:
            z: The statistic at every look, as a list or along an array's last axis. **It must be
                large when the treatment works.** The z of a log-rank test or of a hazard ratio is
                negative for longer life, so pass ``-test.z``. That of a difference in survival or
                in restricted means is positive, so pass it as it is. With the wrong sign the power
                is near 0, and nothing warns of it. Values after the stop are not used, and may be
                NaN.

        Returns:
            The ``look`` at which the trial stopped, from 0, whether it did so to ``reject`` or
            because it was ``futile``, and both of those by look, as ``reject_at`` and
            ``futile_at``. Bounds for futility are obeyed, whether or not they bind.

        >>> import jaxsurv as js
        >>> stop = js.boundaries([0.5, 0.75, 1]).decide([1.9, 2.4, 1.8])
        >>> int(stop.look), bool(stop.reject)
        (1, True)
        """
        by_look = z if isinstance(z, list | tuple) else []
        if any(hasattr(given, "p_value") for given in [z, *by_look]):
            raise InputError(
                "z must hold numbers that are large when the treatment works, and not tests or "
                "fits. For log-rank tests, write [-test.z for test in tests]."
            )
        xp = library_of(self, z)
        z = xp.stack(z, axis=-1) if isinstance(z, list | tuple) else xp.asarray(z)
        looks = self.efficacy.shape[-1]
        if z.shape[-1:] != (looks,):
            raise InputError(f"z must have a value for each of the {looks} looks, not {z.shape}.")
        if self.sides == 2:
            z = xp.abs(z)

        # Only comparisons and logic are used, which a study follows. It then knows whether a NaN
        # came before the stop, where it fails the replicate, or after it, where it does no harm.
        going = xp.ones(z.shape[:-1], bool)
        look, failed = xp.zeros(z.shape[:-1], int), ~going
        reject_at, futile_at = [], []
        for k in range(looks):
            now, upper = z[..., k], self.efficacy[..., k]
            lower = self.futility[..., k] if k < looks - 1 else -np.inf
            is_held = (upper < np.inf) | (lower > -np.inf)
            failed = failed | (going & (xp.isnan(upper) | (is_held & xp.isnan(now))))
            reject_at.append(going & is_held & (now >= upper))
            futile_at.append(going & is_held & (now < lower))
            going = going & ~reject_at[k] & ~futile_at[k]
            if k < looks - 1:  # A look that has all the planned information is the last.
                going = going & ~(self.fractions[..., k] >= 1)  # A NaN must not end the trial.
                look = look + going
        if is_known(failed) and np.any(failed):
            warn_the_user("z or a bound is NaN at a look that the trial reached. See .failed.")
        rejections, futile_stops = xp.stack(reject_at, axis=-1), xp.stack(futile_at, axis=-1)
        return Decision(
            look, rejections.any(-1), futile_stops.any(-1), rejections, futile_stops, failed
        )

    def summary(self) -> pd.DataFrame:
        """The bounds as a table.

        Returns:
            A row for each ``look``, from 0, with its ``fraction``, the bound for ``efficacy``, the
            ``nominal`` p-value there and the ``alpha_spent`` so far. If there are bounds for
            ``futility``, they are a column too.
        """
        import pandas as pd

        if not is_known(self):
            raise InputError("Traced bounds have no summary. Return their arrays from the trial.")
        columns = {"fraction": self.fractions, "efficacy": self.efficacy}
        if np.any(np.asarray(self.futility) > -np.inf):
            columns["futility"] = np.append(self.futility, np.nan)
        columns |= {"nominal": self.nominal, "alpha_spent": self.alpha_spent}
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        return pd.DataFrame(arrays).rename_axis("look")

    def __repr__(self) -> str:
        if not is_known(self) or np.ndim(self.efficacy) != 1:
            return f"Boundaries(efficacy={self.efficacy!r}, futility={self.futility!r})"
        table = self.summary()
        lines = [f"{'Two' if self.sides == 2 else 'One'}-sided bounds at {100 * self.alpha:g}%"]
        if "futility" in table:
            lines[0] += f", with {'binding' if self.binding else 'non-binding'} futility"
        if self.power is not None:
            lines.append(
                f"Planned for power {self.power:g} at a drift of {self.drift:.4f}, with "
                f"{self.inflation:.4f} times the information of a single look"
            )
        return "\n".join([*lines, table.to_string(float_format="{:.5g}".format, na_rep="")])
