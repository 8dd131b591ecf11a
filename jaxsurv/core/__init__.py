"""The mathematics, as pure JAX functions of one data set.

They follow the dtype of their input, compose with ``jit`` and ``vmap``, and never raise on bad
values: a failure shows as a status, or as NaN.
"""

from jaxsurv.core import families as families  # registers the built-in families
from jaxsurv.core.imputation import impute
from jaxsurv.core.least_squares import linear_regression
from jaxsurv.core.mle import fit
from jaxsurv.core.newton import Status
from jaxsurv.core.partial_likelihood import cox
from jaxsurv.core.product_limit import kaplan_meier
from jaxsurv.core.rank_tests import logrank
from jaxsurv.core.ranking import concordance
from jaxsurv.core.smoothing import cross_validated_bandwidth, plug_in_bandwidth, smooth
from jaxsurv.core.special import boxcox, normal_hazard, normal_log_survival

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
