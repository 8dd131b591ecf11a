"""Who is in a study: the arms' truths and designs, crossed with rows of covariates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.options import Scalar
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.censoring import Censoring, FixedTime, RandomCensoring, as_design
from jaxsurv.populations.columns import Effects
from jaxsurv.populations.hazard import Hazard
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.randomisation import allocation_ratio
from jaxsurv.populations.sampling import Designs, as_list
from jaxsurv.theory.covariate_rules import CovariateLaw
from jaxsurv.theory.covariates import Covariates, Numbers, covariates, numbers

# What users may give as numbers, as rows of covariates, as ``x`` and as ``model_x``.
Vector: TypeAlias = ArrayLike | Sequence[Scalar]
Rows: TypeAlias = Vector | Sequence[Vector] | Mapping[str, Vector] | pd.DataFrame
TrueCovariates: TypeAlias = (
    Rows | CovariateLaw | Sequence[CovariateLaw] | Mapping[str, CovariateLaw]
)
ModelCovariates: TypeAlias = Rows | str | Sequence[str] | Callable[..., Rows]

_MOST_KINKS = 64
_PANELS_FOR_A_HAZARD = 64


class Setting(NamedTuple):
    """A study, as numbers that JAX can trace. Pickled results hold these fields by name.

    The arms are either randomised in a ``ratio``, or given for each row by ``arm``.
    """

    truths: tuple[Law, ...]  # one for each arm
    designs: tuple[Censoring, ...]  # one for each arm
    x: Numbers  # (rows, p), as the covariates act in the truth
    beta: Numbers  # (p,), their effects there
    shares: Numbers  # (rows,), in any unit
    seen: Numbers  # (rows, q), the covariates as the model sees them
    ratio: tuple[Scalar, ...]
    arm: Numbers | None
    # A zero for each panel that is added to the grid. An array's length is static under jit.
    spare: np.ndarray | None = None

    def added_panels(self) -> int:
        """How many panels the grid gets beyond its own. A user's hazard is likely to need some."""
        if self.spare is not None:
            return len(self.spare)
        parts = jax.tree.leaves((self.truths, self.designs), lambda part: isinstance(part, Hazard))
        return _PANELS_FOR_A_HAZARD if any(isinstance(part, Hazard) for part in parts) else 0

    def with_added_panels(self, count: int) -> "Setting":
        """The same study, to be integrated with that many more panels."""
        return self if count == self.added_panels() else self._replace(spare=np.zeros(count))

    def shift(self) -> Array:
        """x beta, for each row."""
        return matmul(jnp.asarray(self.x), jnp.asarray(self.beta))

    def weights(self) -> Array:
        """The share of all subjects in each arm and row, as (arms, rows)."""
        if self.arm is None:
            by_arm = jnp.stack(self.ratio)[:, None]
        else:
            by_arm = jnp.arange(len(self.truths))[:, None] == self.arm[None, :]
        weights = by_arm * self.shares[None, :]
        return weights / jnp.sum(weights)

    def has_randomised_arms(self) -> bool:
        """Whether the model's first covariates are indicators of the arms."""
        return self.arm is None and len(self.truths) > 1

    def differs_by_row(self) -> bool:
        """Whether a truth has a parameter for each row."""
        return _holds_an_array(self.truths)

    def model_covariates(self) -> Array:
        """What the estimator sees, as (arms * rows, p). Randomised arms add their indicators."""
        arms = len(self.truths)
        seen = jnp.tile(self.seen, (arms, 1))
        if self.arm is not None:
            return seen
        indicators = np.repeat(np.eye(arms, dtype=seen.dtype)[:, 1:], len(self.seen), axis=0)
        return jnp.concatenate([indicators, seen], axis=1)


def _holds_an_array(truths_or_designs: object) -> bool:
    return any(np.ndim(leaf) > 0 for leaf in jax.tree.leaves(truths_or_designs))


def _ending_at(design: Censoring, end: float) -> Censoring:
    if isinstance(design, Accrual):
        return replace(design, end=end)
    if isinstance(design, FixedTime | RandomCensoring):
        return replace(design, limit=end)
    raise InputError(f"A {type(design).__name__} has no one end of follow-up. Use js.Accrual.")


def ending(setting: Setting, end: float) -> Setting:
    """The same study, with follow-up ending then."""
    return setting._replace(designs=tuple(_ending_at(design, end) for design in setting.designs))


def _listed_designs(design: Designs) -> list[Censoring]:
    """One design, or one for each arm. An ``Accrual`` may list each arm's dropout."""
    if isinstance(design, Accrual) and isinstance(design.dropout, tuple):
        return [replace(design, dropout=law) for law in design.dropout]
    return [as_design(item) for item in as_list(design)]


def _checked_arm(arm: Vector, rows: int, arms: int) -> Numbers:
    checked = numbers("arm", arm)
    if checked.shape != (rows,) or not np.isin(checked, range(arms)).all():
        raise InputError(f"arm must give each of the {rows} rows a number from 0 to {arms - 1}.")
    return checked


def _require_parameters_by_row(truths: list[Law], designs: list[Censoring], rows: int) -> None:
    """A truth's parameter may have a value for each row of x. A design's may not."""
    for truth in truths:
        require_law("truth", truth)
        for shape in map(np.shape, jax.tree.leaves(truth)):
            if shape not in ((), (1,), (rows,)):
                raise InputError(
                    f"This {type(truth).__name__} has {shape[0]} values of a parameter. To "
                    f"integrate it, x needs a row for each, and it has {rows}."
                )
    for design in designs:
        if _holds_an_array(design):
            raise InputError(
                f"This {type(design).__name__} differs by subject, and cannot be integrated. "
                "Give a list of designs, and arm= for the rows."
            )


def require_few_kinks(count: int) -> None:
    """Refuse a grid that would be too large: each kink adds nodes for every row."""
    if count > _MOST_KINKS:
        raise InputError(
            f"The truths and designs change abruptly at {count} times, and at most {_MOST_KINKS} "
            "can be integrated. A break, or an end of a Uniform, counts once for each row of x "
            "if it differs by row."
        )


def _indicator_names(arms: int) -> list[str]:
    """The covariates that stand for randomised arms. Arm 0 is the reference."""
    return ["arm"] if arms == 2 else [f"arm{k}" for k in range(1, arms)]


class Settings(NamedTuple):
    """A study as the user described it."""

    setting: Setting
    # The same with a rougher rule for any distributions of covariates, to check the first by.
    # If there are none, it is the very same object.
    rough: Setting
    covariate_names: list[str]  # as the estimator sees them


def settings_of(
    truth: Law | Sequence[Law],
    design: Designs,
    x: TrueCovariates | None,
    shares: Vector | None,
    beta: Effects | None,
    model_x: ModelCovariates | None,
    arm: Vector | None,
    ratio: Sequence[Scalar] | None,
) -> Settings:
    """Check the arguments that ``asymptotics`` and ``power`` share, and put them together."""
    truths: list[Law] = as_list(truth)
    designs = _listed_designs(design)
    arms = max(len(truths), len(designs))
    if len(truths) not in (1, arms) or len(designs) not in (1, arms):
        raise InputError(f"There are {len(truths)} truths, but designs for {len(designs)} arms.")
    fine, rough = covariates(x, shares, beta, model_x)
    rows = len(fine.x)
    _require_parameters_by_row(truths, designs, rows)

    # With no beta, x must act in some other way: each row is an arm, or has its own parameters.
    if x is not None and beta is None and arm is None:
        if arms == rows > 1:
            arm = range(arms)
        elif not _holds_an_array(truths):
            raise InputError("Give beta, the effects of x in the truth. They may be 0.")
    if arm is not None and ratio is not None:
        raise InputError("The rows have their arms, so give their shares in place of ratio.")
    arm_of_rows = None if arm is None else _checked_arm(arm, rows, arms)

    names = _indicator_names(arms) + fine.names if arm is None else fine.names
    if len(set(names)) < len(names):
        raise InputError(f"The covariates {names} need names that differ.")

    def setting_with(people: Covariates) -> Setting:
        return Setting(
            truths=tuple(truths if len(truths) == arms else truths * arms),
            designs=tuple(designs if len(designs) == arms else designs * arms),
            x=people.x,
            beta=people.beta,
            shares=people.shares,
            seen=people.seen,
            ratio=allocation_ratio(ratio, arms),
            arm=arm_of_rows,
        )

    setting = setting_with(fine)
    return Settings(setting, setting if rough is fine else setting_with(rough), names)
