"""The result of ``js.cox`` for a formula with ``ridge`` or ``pspline``. A frailty's extends it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.inference import Hypothesis, Test, chi_square
from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.analysis.profiles import Profile
from jaxsurv.analysis.semiparametric.cox_fit import CoxFit
from jaxsurv.analysis.semiparametric.cox_splines import HasSplines
from jaxsurv.analysis.solving import Numbers, in_order, numbers_of
from jaxsurv.core.estimator import Columns, Estimator
from jaxsurv.core.semiparametric import penalised_inference
from jaxsurv.core.semiparametric.cox_problem import with_ties
from jaxsurv.core.semiparametric.penalised_cox import PENALISED_COX, estimate_and_penalties
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.penalised_design import Part, PenalisedDesign, penalised_design
from jaxsurv.runtime.compiling import run

_TEST_COLUMNS = ["estimate", "se", "se2", "statistic", "df", "p_value"]


def _penalised_numbers(
    columns: Columns, fixed: Array | None, start: Array | None, estimator: Estimator
) -> dict[str, Array]:
    """The numbers that a penalised fit keeps. docs/formats.md lists them."""
    fit, penalties = estimate_and_penalties(estimator, columns, fixed, start)
    summary = penalties.summary
    numbers = numbers_of(fit, with_sandwich=False) | {
        "theta": penalties.theta,
        "term_df": summary.df,
        "working_cov_sampling": summary.cov_sampling,
        "penalised_loglik": summary.expansion.value,
        "null_loglik": penalties.null_loglik,
    }
    if (frailties := summary.frailties) is not None:
        numbers.update(
            frailties=penalties.effects,
            frailty_variances=frailties.variances,
            frailty_cov=frailties.conditional.cov,
            frailty_slopes=frailties.conditional.slopes,
            frailty_curvature=frailties.curvature,
            frailty_statistic=frailties.statistic,
            sparse_inflation=frailties.inflation,
            marginal_loglik=penalties.marginal_loglik,
        )
    return numbers


def on_effective_df(statistic: float, df: float) -> Test:
    """A chi-square test whose degrees of freedom need not be whole."""
    test = chi_square(statistic, max(df, penalised_inference.LEAST_DF))  # type: ignore[arg-type]
    return test._replace(df=df)  # type: ignore[arg-type]


class PenalisedCoxFit(HasSplines):
    """What ``cox`` returns for a formula with penalised terms.

    Its ``loglik`` is the log partial likelihood without the penalties, and its ``aic`` and ``bic``
    count effective degrees of freedom, as in R. Its "model" covariance is the inverse of the
    penalised information. That, its sandwich, tests and profiles take the penalties as given. The
    jackknife and the bootstrap choose them again in each refit.
    """

    _stored_as = "penalised-cox"
    _test_methods = ("lr", "wald")

    # Fitting.

    @staticmethod
    def _design_of(frame: Frame, options: Mapping[str, object]) -> PenalisedDesign:
        return penalised_design(frame)

    def _estimator(self) -> Estimator:
        terms = [part.recipe.term for part in self._design.parts]
        if "theta" in self._options:  # a refit under the penalties of an earlier fit
            terms = [term._replace(method="fixed") for term in terms]
        return with_ties(PENALISED_COX, self._options["ties"]).using(terms=tuple(terms))

    def _columns(self) -> Numbers:
        parts = self._design.parts
        settings = self._options.get("theta") or [part.recipe.setting for part in parts]
        scales = np.concatenate([part.scales for part in parts])
        return super()._columns() | {"(settings)": np.array(settings, float), "(scales)": scales}

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        for name in fixed:
            if name not in self._design.main.names:
                raise InputError(
                    f"{name!r} has a penalty, so it cannot be held, profiled, or tested by "
                    'likelihood ratio. Test it with method="wald".'
                )
        columns, tied = self._sorted_columns(with_clusters=False)
        estimator, names = self._estimator().using(tied=tied, **solving), self._names()
        given = in_order(fixed, names), in_order(start, names)
        return run(_penalised_numbers, columns, *given, estimator=estimator)

    def _holding(self, values: Mapping[str, float]) -> Self:
        """The refit keeps this fit's penalties, so that the two maximise one function."""
        options = {**self._options, "theta": self._numbers["theta"].tolist()}
        return super(PenalisedCoxFit, replace(self, _options=options))._holding(values)

    def _as_maximised(self) -> Self:
        """This fit with the penalties taken off its ``loglik``, as likelihood ratios need it."""
        return replace(self, _options={**self._options, "maximised": True})

    # The penalties.

    @property
    def loglik(self) -> float:
        """The log partial likelihood at the estimate, without the penalties."""
        return float(
            self._numbers["penalised_loglik" if "maximised" in self._options else "loglik"]
        )

    @property
    def theta(self) -> pd.Series:
        """Each penalty's theta, given or chosen, on R's scale. A frailty's is its variance."""
        names = [part.name for part in self._design.parts]
        values = self._numbers["theta"] if self._has_estimates() else np.nan
        return pd.Series(values, names, name="theta", copy=True)

    @property
    def df(self) -> pd.Series:
        """Each term's effective degrees of freedom, by the formula of Gray (1992).

        A plain term has fewer than its coefficients if a penalised one competes with it.
        """
        plain, parts = self._design.main.terms, self._design.parts
        df = pd.Series(np.nan, [*plain, *(part.name for part in parts)], name="df")
        if not self._has_estimates():
            return df
        cov, sampling = self._numbers["working_cov_model"], self._numbers["working_cov_sampling"]
        is_free = np.isnan(self._fixed())
        for term, columns in plain.items():
            free = [j for j in columns if is_free[j]]
            block = np.ix_(free, free)
            df[term] = penalised_inference.term_df(cov[block], sampling[block])
        df.iloc[len(plain) :] = self._numbers["term_df"]
        return df

    def _parameter_count(self) -> float:  # type: ignore[override]
        return float(self.df.sum(skipna=False))

    def _kind_of_likelihood(self) -> tuple[str, ...]:
        return CoxFit._stored_as, *super()._kind_of_likelihood()[1:]

    # Tests.

    def _cov_sampling(self) -> np.ndarray:
        spread = self._numbers["spread"]
        return self._numbers["working_cov_sampling"] / np.outer(spread, spread)

    def _term_test(self, part: Part) -> Test:
        """Wald's test that a penalised term is 0, on its effective degrees of freedom."""
        columns = self._design.terms[part.name]
        cov = self._numbers["working_cov_model"][np.ix_(columns, columns)]
        statistic = penalised_inference.wald_statistic(
            self._numbers["working_params"][columns], cov
        )
        return on_effective_df(statistic, float(self.df[part.name]))

    def _combination_row(self, weights: np.ndarray, cov: np.ndarray) -> list[float]:
        """The line of ``term_tests`` for a combination of the coefficients."""
        estimate, se = weights @ self._numbers["params"], np.sqrt(weights @ cov @ weights)
        se2 = np.sqrt(max(weights @ self._cov_sampling() @ weights, 0.0))
        return [estimate, se, se2, *chi_square((estimate / se) ** 2 if se else np.nan, 1)]

    def _spline_rows(self, part: Part) -> dict[str, list[float]]:
        """The lines of ``term_tests`` for a spline's linear part and for the rest of it."""
        assert part.recipe.ends is not None
        (low, high), columns = part.recipe.ends, self._design.terms[part.name]
        spacing = float(high - low) / (len(columns) + 1 - part.recipe.degree)
        cov, weights = self._numbers["cov_model"], np.zeros(len(self._design.names))
        weights[columns] = penalised_inference.slope_weights(cov[np.ix_(columns, columns)], spacing)
        linear, whole = self._combination_row(weights, cov), self._term_test(part)
        rest = on_effective_df(
            whole.statistic - linear[_TEST_COLUMNS.index("statistic")], whole.df - 1
        )
        return {f"{part.name}, linear": linear, f"{part.name}, nonlinear": [np.nan] * 3 + [*rest]}

    def term_tests(self, cov: str | None = None) -> pd.DataFrame:
        """The table that R prints: Wald's test of each coefficient, spline and frailty.

        Args:
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``. It does not
                apply to a spline or a frailty, whose tests have no robust form.

        Returns:
            A row for each plain or ridge coefficient, for a spline's linear and nonlinear parts,
            and for a frailty. It has the ``estimate`` and ``se``; ``se2``, the error about the
            penalised estimate's own mean; and the ``statistic``, ``df`` and ``p_value``.
        """
        self._require_estimates("tests")
        if self._splines():
            self._warn_if_not_robust("A spline's test", "Its band, from smooth(), does.")
        return self._term_tests(cov)

    def _term_tests(self, cov: str | None) -> pd.DataFrame:
        design, matrix = self._design, self.cov(cov).to_numpy()
        unit = np.eye(len(design.names))

        def coefficient_rows(columns: list[int] | range) -> dict[str, list[float]]:
            return {design.names[j]: self._combination_row(unit[j], matrix) for j in columns}

        rows = coefficient_rows(range(len(design.main.names)))
        for part in design.parts:
            if part.recipe.term.kind == "ridge":
                rows |= coefficient_rows(design.terms[part.name])
            elif part.recipe.term.kind == "pspline":
                rows |= self._spline_rows(part)
            else:
                rows[part.name] = [np.nan] * 3 + [*self._term_test(part)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=_TEST_COLUMNS)

    def _part_named(self, hypothesis: Hypothesis) -> Part | None:
        """The penalised term that a hypothesis names, if it names one."""
        if isinstance(hypothesis, Mapping | HasLikelihood):
            return None
        typed = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
        names = [self._design.find_term(text) for text in typed]
        # As in ``smooth``, a spline also goes by its variable, unless a plain term has that name.
        by_variable = {self._variable_name(part): part.name for part in self._splines()}
        plain = self._design.main.terms
        names = [name if name in plain else by_variable.get(name, name) for name in names]
        parts = [part for part in self._design.parts if part.name in names]
        if parts and len(names) > 1:
            raise InputError(f"{parts[0].name} has a penalty, so it must be tested by itself.")
        return parts[0] if parts else None

    def _overall_test(self) -> Test:
        gain = self._numbers["loglik"] - self._numbers["null_loglik"]
        return on_effective_df(2 * float(gain), self._parameter_count())

    def test(
        self,
        hypothesis: Hypothesis | None = None,
        method: str | None = None,
        cov: str | None = None,
    ) -> Test:
        """Test a hypothesis about the parameters, with the penalties as they stand.

        Args:
            hypothesis: A dict of values, or the names of terms or coefficients that are 0. A
                penalised term must be alone, and a spline may be named by its variable. The
                default is that no term matters.
            method: "lr" or "wald". A penalised term has only Wald's test, and the whole model only
                the likelihood ratio; both are R's, on effective degrees of freedom. For a plain
                term the default is "lr", the ratio of the penalised likelihoods.
            cov: For Wald's test of a plain term or of single coefficients: "model", "sandwich" or
                "jackknife", with the default of ``summary``.

        Returns:
            The chi-square ``statistic``, its ``df``, and the ``p_value``.
        """
        self._require_estimates("tests")
        if not isinstance(hypothesis, Mapping | HasLikelihood | str | None):
            hypothesis = list(hypothesis)  # it is read twice
        part = None if hypothesis is None else self._part_named(hypothesis)
        if part is None and hypothesis is not None:
            return CoxFit.test(self._as_maximised(), hypothesis, method or "lr", cov)

        what, only = ("A penalised fit as a whole", "lr") if part is None else (part.name, "wald")
        if method not in (None, only) or cov not in (None, "model"):
            raise InputError(f'{what} has only the test with method="{only}" and cov="model".')
        if cov is None:
            self._warn_if_not_robust("This test", 'Give cov="model" if that is what you mean.')
        return self._overall_test() if part is None else self._term_test(part)

    def profile(self, parameter: str) -> Profile:
        """The penalised log-likelihood as a plain coefficient moves, under this fit's penalties.

        Args:
            parameter: The name of a coefficient that is neither fixed nor penalised.

        Returns:
            A profile, which has an ``interval``, a ``table`` and a ``plot``.
        """
        one_of("coefficient without a penalty", parameter, self._design.main.names)
        return CoxFit.profile(self._as_maximised(), parameter)

    # What assumes that there is no penalty.

    def _refuse(self, what: str, advice: str) -> NoReturn:
        names = " and ".join(part.name for part in self._design.parts)
        raise InputError(f"A fit with {names} has no {what}. {advice}")

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """This test needs a fit without penalties, so it raises an error.

        Args:
            transform: As for a plain Cox fit.

        Returns:
            Nothing.
        """
        advice = "Test a fit with ns() for a spline, and strata() or cluster() for a frailty."
        self._refuse("test of proportional hazards", advice)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The residuals, as R defines them.

        Args:
            kind: "martingale", "deviance", "score", "schoenfeld" or, without a frailty, "dfbeta".

        Returns:
            For the first two, a value for each fitted row. For the rest, a column for each
            coefficient; Schoenfeld's have one row for each death, by time.
        """
        if kind == "scaled_schoenfeld":
            self._refuse("scaled Schoenfeld residuals", "Take them from a fit without penalties.")
        return super().residuals(kind)

    # Showing.

    def _title(self) -> str:
        return f"Penalised {super()._title()}"

    def _printed_table(self) -> pd.DataFrame:
        return self._term_tests(None) if self._has_estimates() else super()._printed_table()

    def _notes(self) -> list[str]:
        if not self._has_estimates():
            return []
        notes, theta, df, overall = [], self.theta, self.df, self._overall_test()
        for part in self._design.parts:
            word = "variance" if part.recipe.term.is_frailty else "theta"
            notes.append(f"{part.name}: {word} = {theta[part.name]:.4g}, df = {df[part.name]:.2f}")
        notes.append(
            f"Likelihood ratio = {overall.statistic:.2f} on {overall.df:.2f} df, "
            f"p = {overall.p_value:.2g}"
        )
        return notes + super()._notes()

    def _about_errors(self) -> str:
        if self._default_cov() == "model":
            return "Errors and tests use the inverse of the penalised information."
        return (
            "The errors and tests of single coefficients use the sandwich covariance. The "
            "likelihood ratio and a spline's rows take the rows as independent."
        )

    def _record(self) -> dict[str, object]:
        tests = self._term_tests(None) if self._has_estimates() else pd.DataFrame()
        table = tests.rename_axis("term").reset_index()
        return {"theta": self.theta.to_dict(), "df": self.df.to_dict(), "term_tests": table}
