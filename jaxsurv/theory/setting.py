"""Who is in a study: the arms' truths and designs, crossed with rows of covariates."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.censoring import as_design
from jaxsurv.populations.hazard import Hazard
from jaxsurv.populations.law import require_law
from jaxsurv.populations.randomisation import allocation_ratio
from jaxsurv.populations.sampling import as_list
from jaxsurv.theory.covariates import Covariates, covariates, numbers

_MOST_KINKS = 64


class Setting(NamedTuple):
    """Arms are either randomised in a ``ratio``, or given for each row by ``arm``."""

    truths: tuple[Any, ...]
    designs: tuple[Any, ...]
    x: Any
    beta: Any
    shares: Any
    seen: Any
    ratio: Any
    arm: Any
    spare: Any = None  # zeros, one for each panel added to the grid; a length is static under jit

    def added_panels(self) -> int:
        """How many panels the grid gets beyond its own. A user's hazard is likely to need some."""
        if self.spare is not None:
            return len(self.spare)
        parts = jax.tree.leaves((self.truths, self.designs), lambda part: isinstance(part, Hazard))
        return 64 if any(isinstance(part, Hazard) for part in parts) else 0

    def with_added_panels(self, count: int) -> "Setting":
        """The same study, to be integrated with that many more panels."""
        return self if count == self.added_panels() else self._replace(spare=np.zeros(count))

    def shift(self) -> Array:
        """x beta, for each row."""
        return matmul(jnp.asarray(self.x), self.beta)

    def weights(self) -> Array:
        """The share of all subjects, as (arms, rows)."""
        arms = jnp.arange(len(self.truths))[:, None]
        weights = jnp.stack(self.ratio)[:, None] if self.arm is None else arms == self.arm[None, :]
        weights = weights * self.shares[None, :]
        return weights / jnp.sum(weights)  # type: ignore[no-any-return]

    def differs_by_row(self) -> bool:
        """Whether a truth has a parameter for each row."""
        return any(np.ndim(leaf) for leaf in jax.tree.leaves(self.truths))

    def design(self) -> Array:
        """The model's covariates, as (arms * rows, p). Randomised arms add their indicators."""
        arms = len(self.truths)
        seen = jnp.tile(self.seen, (arms, 1))
        if self.arm is not None:
            return seen
        indicators = np.repeat(np.eye(arms, dtype=seen.dtype)[:, 1:], len(self.seen), axis=0)
        return jnp.concatenate([indicators, seen], axis=1)


def ending(setting: Setting, end: float) -> Setting:
    """The same study, with follow-up ending then."""

    def ended(design: Any) -> Any:
        for name in {"end", "limit"} & vars(design).keys():
            return replace(design, **{name: end})
        raise InputError(f"A {type(design).__name__} has no one end of follow-up. Use js.Accrual.")

    return setting._replace(designs=tuple(map(ended, setting.designs)))


def _designs(censoring: Any) -> list[Any]:
    if isinstance(censoring, Accrual) and isinstance(censoring.dropout, tuple):
        return [replace(censoring, dropout=law) for law in censoring.dropout]  # type: ignore[type-var]
    return [as_design(design) for design in as_list(censoring)]


def _arm_of_rows(arm: Any, rows: int, arms: int) -> np.ndarray:
    arm = numbers("arm", arm)
    if arm.shape != (rows,) or not np.isin(arm, range(arms)).all():
        raise InputError(f"arm must give each of the {rows} rows a number from 0 to {arms - 1}.")
    return arm  # type: ignore[no-any-return]


def _check_rows(truths: list[Any], designs: list[Any], rows: int) -> None:
    for law in truths:
        require_law("truth", law)
        for shape in map(np.shape, jax.tree.leaves(law)):
            if shape not in ((), (1,), (rows,)):
                raise InputError(
                    f"This {type(law).__name__} has {shape[0]} values of a parameter. To integrate "
                    f"it, x needs a row for each, and it has {rows}."
                )
    for design in designs:
        if any(np.ndim(leaf) for leaf in jax.tree.leaves(design)):
            raise InputError(
                f"This {type(design).__name__} differs by subject, and cannot be integrated. "
                "Give a list of designs, and arm= for the rows."
            )


def require_few_kinks(count: int) -> None:
    """Each one adds nodes for every row."""
    if count > _MOST_KINKS:
        raise InputError(
            f"The truths and designs change abruptly at {count} times, and at most {_MOST_KINKS} "
            "can be integrated. A break, or an end of a Uniform, counts once for each row of x "
            "if it differs by row."
        )


def settings_of(
    truth: Any, censoring: Any, x: Any, shares: Any, beta: Any, model_x: Any, arm: Any, ratio: Any
) -> tuple[Setting, Setting, list[str]]:
    """The setting, another to check its covariates' rule by, and the model's covariates' names."""
    truths, designs = as_list(truth), _designs(censoring)
    arms = max(len(truths), len(designs))
    if {len(truths), len(designs)} - {1, arms}:
        raise InputError(f"There are {len(truths)} truths, but designs for {len(designs)} arms.")
    fine, rough = covariates(x, shares, beta, model_x)
    rows = len(fine.x)
    _check_rows(truths, designs, rows)
    if x is not None and beta is None and arm is None:
        if arms == rows > 1:  # a row for each arm
            arm = range(arms)
        elif not any(np.ndim(leaf) for leaf in jax.tree.leaves(truths)):
            raise InputError("Give beta, the effects of x in the truth. They may be 0.")
    if arm is not None and ratio is not None:
        raise InputError("The rows have their arms, so give their shares in place of ratio.")
    arm = None if arm is None else _arm_of_rows(arm, rows, arms)
    names = [] if arm is not None else ["arm"] if arms == 2 else [f"arm{k}" for k in range(1, arms)]
    if len({*names, *fine.names}) < len(names + fine.names):
        raise InputError(f"The covariates {names + fine.names} need names that differ.")

    def setting(own: Covariates) -> Setting:
        laws = (tuple(given * (arms // len(given))) for given in (truths, designs))
        return Setting(*laws, *own[:4], allocation_ratio(ratio, arms), arm)  # type: ignore

    first = setting(fine)
    return first, first if rough is fine else setting(rough), names + fine.names
