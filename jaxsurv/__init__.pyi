from . import core as core, families as families, plots as plots
from .analysis.comparison import compare as compare
from .analysis.derived_curves import predict_incidence as predict_incidence
from .analysis.events import with_events as with_events
from .analysis.follow_up import (
    split_follow_up as split_follow_up,
    with_measurements as with_measurements,
)
from .analysis.glm import glm as glm, glm_many as glm_many
from .analysis.models.solve import solve as solve
from .analysis.models.solve_many import solve_many as solve_many
from .analysis.nonparametric.accuracy import auc as auc, brier_score as brier_score
from .analysis.nonparametric.concordance import concordance as concordance
from .analysis.nonparametric.cumulative_incidence import (
    cumulative_incidence as cumulative_incidence,
    gray_test as gray_test,
)
from .analysis.nonparametric.cumulative_incidence_many import (
    cumulative_incidence_many as cumulative_incidence_many,
    gray_test_many as gray_test_many,
)
from .analysis.nonparametric.imputation import impute as impute
from .analysis.nonparametric.kaplan_meier import kaplan_meier as kaplan_meier
from .analysis.nonparametric.kaplan_meier_many import kaplan_meier_many as kaplan_meier_many
from .analysis.nonparametric.logrank import logrank as logrank
from .analysis.nonparametric.logrank_many import logrank_many as logrank_many
from .analysis.nonparametric.maxcombo import maxcombo as maxcombo
from .analysis.nonparametric.multistate import multistate as multistate
from .analysis.parametric.fit import fit as fit
from .analysis.parametric.fit_many import fit_many as fit_many
from .analysis.parametric.life_tables import life_table as life_table
from .analysis.semiparametric.cox import cox as cox
from .analysis.semiparametric.cox_many import cox_many as cox_many
from .analysis.semiparametric.fine_gray import fine_gray as fine_gray
from .analysis.semiparametric.fine_gray_many import fine_gray_many as fine_gray_many
from .analysis.semiparametric.linear_regression import linear_regression as linear_regression
from .core.models.model import Model as Model
from .core.parametric.family import Family as Family
from .data import datasets as datasets
from .data.tables import read_table as read_table
from .errors import ConvergenceWarning as ConvergenceWarning, InputError as InputError
from .loading import load as load
from .populations.accrual import Accrual as Accrual
from .populations.censoring import (
    FixedTime as FixedTime,
    RandomCensoring as RandomCensoring,
    StaggeredEntry as StaggeredEntry,
)
from .populations.changing import Changing as Changing
from .populations.competing import CompetingRisks as CompetingRisks
from .populations.distributions import (
    BoxCoxNormal as BoxCoxNormal,
    Distribution as Distribution,
    Exponential as Exponential,
    Gompertz as Gompertz,
    LogLogistic as LogLogistic,
    LogNormal as LogNormal,
    Uniform as Uniform,
    Weibull as Weibull,
    WeibullPH as WeibullPH,
)
from .populations.hazard import Hazard as Hazard
from .populations.mixture import Mixture as Mixture
from .populations.multistate import MultiState as MultiState
from .populations.piecewise import PiecewiseExponential as PiecewiseExponential
from .populations.quadrature import calibrate as calibrate
from .populations.sampling import recruit as recruit, sample as sample
from .simulation.outputs import Curve as Curve
from .simulation.planning import replicates_needed as replicates_needed
from .simulation.study import simulate as simulate
from .theory.asymptotics import asymptotics as asymptotics
from .theory.boundaries import boundaries as boundaries
from .theory.cheapest import cheapest as cheapest
from .theory.power import power as power

__version__: str
