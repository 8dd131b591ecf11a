"""What ``js.solve`` returns: a fit by a user's likelihood, or by a user's equations."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.inference import HasTests, Test, chi_square, quadratic_test
from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.analysis.nesting import require_comparable
from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.analysis.profiles import HasProfiles
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.delta import delta_method
from jaxsurv.core.estimator import Columns, Estimator
from jaxsurv.core.models.model import Layout, Model
from jaxsurv.core.models.row_function import Argument, RowFunction, each_row
from jaxsurv.core.models.solve import model_estimator
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import checked_values
from jaxsurv.errors import InputError
from jaxsurv.formulas.checks import and_more
from jaxsurv.formulas.design import Design
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.row_arguments import arrays_of
from jaxsurv.runtime.compiling import computing_in, run
from jaxsurv.runtime.padding import padded_rows, stacked_and_padded
from jaxsurv.storage.fits import StoredFit, write_fit

_SAME_FIT = 1e-6  # in standard errors, and in the log-likelihood


def _values_at(columns: Columns, params: Array, row: RowFunction) -> Array:
    """What the function gives for each row."""
    data = [columns[a.key].astype(a.dtype(params.dtype)) for a in row.arguments]
    return each_row(row.traced(params.dtype), params, data, outside=())


class ModelFit(Fitted):
    """What the fits of a ``js.Model`` share. The options hold the model and its ``arguments``."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._options["model"]

    @property
    def formula(self) -> str:
        """The model's function, with the arguments that were given columns."""
        return self.model._call([argument.name for argument in self._arguments()])

    def _arguments(self) -> list[Argument]:
        stored = self._options["arguments"]
        return [Argument(name, tuple(shape), kind) for name, shape, kind in stored]

    def _estimator(self) -> Estimator:
        return model_estimator(self.model, self._arguments())

    def _columns(self) -> Numbers:
        return self._frame.columns("counts", **arrays_of(self._frame, self._arguments()))

    def _padded_columns(self, with_clusters: bool = True) -> Numbers:
        clusters = self._frame.columns("cluster") if with_clusters else {}
        return padded_rows({**self._columns(), **clusters})

    @staticmethod
    def _design_of(frame: Frame, options: Mapping[str, Any]) -> Design:
        """There are no covariates of ours. The parameters stand for terms, as in a forest plot."""
        names, n = list(options["model"].names), len(frame)
        return Design(stacked_and_padded([], n), n, names, terms={}, intercept=True, _levels={})

    def _positive(self) -> list[str]:
        return self.model._positive_names()

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        """A refit starts from the estimate, and the first fit from the model's own start."""
        if self._numbers:
            default = self.params.to_dict()
        else:
            default = self.model._layout().by_element(self.model.start, "start")
        return super()._solve(fixed, {**default, **start}, **solving)

    def _start_of_resamples(self) -> np.ndarray:
        return self._numbers["params"]

    def _refuse_collinear(self) -> None:
        """No column is known to be a covariate. But a bad start is bad input, and is raised."""
        if self.status != Status.BAD_START:
            return
        row = RowFunction.of(self.model, self._arguments())
        values = run(_values_at, self._columns(), self._numbers["params"], row=row)
        is_bad = ~np.isfinite(np.atleast_2d(values)).all(axis=0) & self._frame.counted()
        where = "Its value is finite in every row, so the fault is in a derivative."
        if is_bad.any():
            first = self._frame.table.index[np.argmax(is_bad)]
            where = f"Its value is not finite in row {first}{and_more(int(is_bad.sum()) - 1)}."
            if any(argument.kind in "iu" for argument in self._arguments()):
                where += " If a column picks an element of an array, number its groups from 0."
        raise InputError(f"{self.formula} cannot be fitted: {self.status.message}. {where}")

    def _failure(self) -> str:
        if self.status == Status.SINGULAR:
            return (
                f"{self.status.message}. Check that the function uses every parameter, and that no "
                "two do the same job. Or the start may be so far off that the function is flat"
            )
        return super()._failure()

    def _require_estimates(self, what: str) -> None:
        """A refit must use the function that was fitted, which an edited global would change."""
        super()._require_estimates(what)
        again, fitted = self._solve(self._held(), {}), self._numbers
        tolerance = _SAME_FIT * np.sqrt(np.diag(fitted["cov_sandwich"]))
        same_estimate = np.allclose(again["params"], fitted["params"], 1e-9, tolerance)
        same_loglik = np.allclose(again["loglik"], fitted["loglik"], 1e-9, _SAME_FIT, True)
        if self.converged and not (same_estimate and same_loglik):
            raise InputError(
                f"{self.formula} no longer gives this fit, so there can be no {what}. Has the "
                "function changed, or a global that it uses? Solve it again."
            )

    def _hypothesis(self, hypothesis: object) -> dict[str, float]:
        """The value that a hypothesis gives to each element that it names."""
        if isinstance(hypothesis, str):
            hypothesis = [hypothesis]
        if isinstance(hypothesis, Iterable) and not isinstance(hypothesis, Mapping):
            hypothesis = dict.fromkeys(hypothesis, 0.0)
        if not isinstance(hypothesis, Mapping) or not hypothesis:
            example = self._names()[-1]
            raise InputError(
                f'Name what to test, as in test("{example}") or test({{"{example}": 1}}).'
            )
        values = self.model._layout().by_element(hypothesis, "the hypothesis")
        free = [name for name in self._names() if name not in self._held()]
        return checked_values(values, free, self._positive(), "the hypothesis")  # type: ignore[arg-type]

    def derived(
        self,
        function: Callable[[dict[str, Array]], object],
        cov: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A function of the parameters, with its standard error by the delta method.

        Args:
            function: Written in JAX. It takes a dict like the model's ``start``, and gives a
                number, an array, or a dict of those.
            cov: The covariance, with the choices and the default of ``summary``.
            level: The intervals' confidence level.

        Returns:
            A row for each number that the function gives, with ``estimate``, ``se``, ``lower``,
            ``upper``, and the ``z`` and ``p_value`` of a test of 0.
        """
        Fitted._require_estimates(self, "derived quantities")
        if not callable(function):
            raise InputError('derived takes a function, such as lambda p: jnp.exp(p["beta"]).')
        layout = self.model._layout()
        names: list[str] = []  # known only once the function has been traced

        def flat(params: Array) -> Array:
            result = function(layout.unpack(params))
            named = result if isinstance(result, Mapping) else {"value": result}
            parts = {str(name): jnp.asarray(value, float) for name, value in named.items()}
            names[:] = Layout(tuple(parts), tuple(part.shape for part in parts.values())).names()
            return jnp.concatenate([part.ravel() for part in parts.values()])

        with computing_in():
            wald = jax.jit(delta_method, static_argnums=0)(
                flat, self.params.to_numpy(), self.cov(cov).to_numpy()
            )
        columns = wald_columns(np.asarray(wald.estimate), np.asarray(wald.se), level)
        return pd.DataFrame(columns, names)

    def save(self, path: str | Path) -> None:
        """Write the fit to one file. It holds no code, so ``js.load`` needs ``model=`` as well.

        Args:
            path: The file to write or replace. It holds the columns of the data that were used.
        """
        stored = StoredFit(**self._to_stored())
        options = {**self._options, "model": self.formula}
        write_fit(Path(path), self._stored_as, False, stored._replace(options=options))

    @classmethod
    def _options_from_file(
        cls, options: dict[str, Any], built_in: bool, family: object
    ) -> dict[str, Any]:
        """Here ``family`` is the ``model`` that the user gave to ``js.load``."""
        if not isinstance(family, Model):
            raise InputError(
                f"This is a fit of your own {options['model']}, and a file holds no code. Pass "
                "that js.Model as model=."
            )
        if (family.loglik is None) != (cls is EquationsFit):
            raise InputError(f"This fit was made by {cls._stored_as}, and not by that model.")
        return {**options, "model": family}


class EquationsFit(ModelFit):
    """The root of a model's estimating equations. Its errors are the sandwich's."""

    _stored_as = "equations"
    _covariances = ("sandwich",)

    def _title(self) -> str:
        return "Estimating equations"

    def test(
        self, hypothesis: Mapping[str, float] | str | Iterable[str], *, cov: str | None = None
    ) -> Test:
        """Wald's test of a hypothesis about the parameters.

        Args:
            hypothesis: A dict of values, or the names of parameters that are 0. A name may be that
                of a whole array, such as "beta", or of one element, such as "beta[0]".
            cov: "sandwich", which is the default, or "jackknife".

        Returns:
            The chi-square ``statistic``, its ``df``, and the ``p_value``.
        """
        Fitted._require_estimates(self, "tests")
        values = self._hypothesis(hypothesis)
        names = list(values)
        gap = self.params[names].to_numpy() - list(values.values())
        return quadratic_test(gap, self.cov(cov).loc[names, names].to_numpy())


class LikelihoodFit(ModelFit, HasTests, HasProfiles):
    """The maximum of a model's log-likelihood."""

    _stored_as = "likelihood"
    _test_methods = ("lr", "wald")

    def _title(self) -> str:
        return "Maximum likelihood"

    def _values_under(
        self, hypothesis: Mapping[str, float] | str | Iterable[str] | None
    ) -> dict[str, float]:
        return self._hypothesis(hypothesis)

    def _against_another(self, other: HasLikelihood) -> Test:
        """That one function is a special case of another cannot be checked, only disproved."""
        other._require_estimates("tests")
        require_comparable(self, other)
        small, large = sorted([self, other], key=lambda fit: len(fit._free()))
        gain, df = large.loglik - small.loglik, len(large._free()) - len(small._free())
        if df == 0 or gain < -_SAME_FIT:
            raise InputError(
                "The fits are not nested: one must have more parameters, and a likelihood that is "
                "no lower. Do both functions have the same constants?"
            )
        return chi_square(2 * gain, df)
