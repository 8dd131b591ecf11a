"""The mathematics, as pure JAX functions of one data set.

They follow the dtype of their input, compose with ``jit`` and ``vmap``, and never raise on bad
values: a failure shows as a status, or as NaN.
"""

from jaxsurv.core.nonparametric.concordance import concordance
from jaxsurv.core.nonparametric.imputation import impute
from jaxsurv.core.nonparametric.kaplan_meier import kaplan_meier
from jaxsurv.core.nonparametric.logrank import logrank
from jaxsurv.core.nonparametric.smoothing import (
    cross_validated_bandwidth,
    plug_in_bandwidth,
    smooth,
)
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.special import boxcox, normal_hazard, normal_log_survival
from jaxsurv.core.parametric import families as families  # registers the built-in ones
from jaxsurv.core.parametric.fit import fit
from jaxsurv.core.semiparametric.cox import cox
from jaxsurv.core.semiparametric.linear_regression import linear_regression

__all__ = [
    "Status",
    "boxcox",
    "concordance",
    "cox",
    "cross_validated_bandwidth",
    "fit",
    "impute",
    "kaplan_meier",
    "linear_regression",
    "logrank",
    "normal_hazard",
    "normal_log_survival",
    "plug_in_bandwidth",
    "smooth",
]
