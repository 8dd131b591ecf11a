"""The mathematics, as pure JAX functions of one data set.

They follow the dtype of their input, compose with ``jit`` and ``vmap``, and never raise on bad
values: a failure shows as a status, or as NaN.

To read it, start with ``estimator`` and ``problem``, which fit every regression, and then ``glm``,
which is the shortest one. ``parametric``, ``semiparametric`` and ``nonparametric`` hold the
survival methods, and ``numerics`` what they compute with.
"""

from jaxsurv.core.delta import delta_method
from jaxsurv.core.fitted_hazards import predict_incidence, standardised_survival
from jaxsurv.core.glm import glm
from jaxsurv.core.influence_function import influence
from jaxsurv.core.leave_one_out import jackknife
from jaxsurv.core.models.solve import solve
from jaxsurv.core.nonparametric.accuracy import auc, brier_score
from jaxsurv.core.nonparametric.concordance import concordance
from jaxsurv.core.nonparametric.cumulative_incidence import cumulative_incidence
from jaxsurv.core.nonparametric.differences import restricted_mean_difference, survival_difference
from jaxsurv.core.nonparametric.gray_test import gray_test
from jaxsurv.core.nonparametric.imputation import impute
from jaxsurv.core.nonparametric.kaplan_meier import kaplan_meier
from jaxsurv.core.nonparametric.logrank import logrank
from jaxsurv.core.nonparametric.maxcombo import maxcombo
from jaxsurv.core.nonparametric.multistate import multistate
from jaxsurv.core.nonparametric.smoothing import (
    cross_validated_bandwidth,
    plug_in_bandwidth,
    smooth,
)
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.special import boxcox, normal_hazard, normal_log_survival
from jaxsurv.core.parametric import (  # noqa: F401 (each registers its families)
    cure,
    families,
    gamma,
    piecewise_exponential,
    spline,
)
from jaxsurv.core.parametric.fit import fit
from jaxsurv.core.profiles import likelihood_ratio, profile_interval
from jaxsurv.core.resampling import bootstrap
from jaxsurv.core.semiparametric.cox import cox
from jaxsurv.core.semiparametric.fine_gray import fine_gray
from jaxsurv.core.semiparametric.linear_regression import linear_regression
from jaxsurv.core.semiparametric.penalties import penalty

__all__ = [
    "Status",
    "auc",
    "bootstrap",
    "boxcox",
    "brier_score",
    "concordance",
    "cox",
    "cross_validated_bandwidth",
    "cumulative_incidence",
    "delta_method",
    "fine_gray",
    "fit",
    "glm",
    "gray_test",
    "impute",
    "influence",
    "jackknife",
    "kaplan_meier",
    "likelihood_ratio",
    "linear_regression",
    "logrank",
    "maxcombo",
    "multistate",
    "normal_hazard",
    "normal_log_survival",
    "penalty",
    "plug_in_bandwidth",
    "predict_incidence",
    "profile_interval",
    "restricted_mean_difference",
    "smooth",
    "solve",
    "standardised_survival",
    "survival_difference",
]
