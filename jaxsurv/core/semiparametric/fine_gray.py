"""Fine and Gray's regression of one cause's cumulative incidence."""

from collections.abc import Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, per_row
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.nonparametric.cumulative_incidence import own_and_other
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.semiparametric.cox import solve_columns


def fine_gray(
    time: ArrayLike,
    status: ArrayLike,
    x: Covariates,
    cause: ArrayLike = 1,
    *,
    ties: str = "breslow",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    fixed: Mapping[str, Any] | ArrayLike | None = None,
) -> Estimate:
    """Fit proportional subdistribution hazards, in time linear in n after sorting.

    ``status`` is 0 for censoring, and otherwise a cause's number. The rest is as for ``cox``. Use
    ``se_sandwich``, which is Fine and Gray's: the model's own errors do not hold here.

    >>> import jax.numpy as jnp
    >>> status, x = jnp.array([1, 2, 1, 1, 0, 1]), jnp.array([0, 1, 0, 1, 0, 1])
    >>> round(float(fine_gray(jnp.arange(1.0, 7), status, x).params[0]), 2)
    -1.23
    """
    time = as_float(time)
    event, competing = own_and_other(per_row(time, status=status)[0], cause)
    columns = {"event": event, "weights": weights, "offset": offset, "competing": competing}
    return solve_columns(time, x, columns, strata, cluster, fixed, ties)
