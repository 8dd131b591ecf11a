"""Compare fits of the same data by AIC and BIC."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxsurv.analysis.inference import LikelihoodFit
from jaxsurv.errors import InputError


def _observations(fit: LikelihoodFit) -> np.ndarray:
    """What the likelihood is of, whatever the order of the rows."""
    names = ("time", "event", "entry", "upper", "counts")
    columns = np.array(list(fit._frame.columns(*names).values()), float)
    return columns[:, np.lexsort(columns)]


def _kind(fit: LikelihoodFit) -> tuple[object, ...]:
    return type(fit), fit._options.get("ties"), sorted(fit._frame.strata_labels)


def compare(fits: Iterable[LikelihoodFit] | Mapping[str, LikelihoodFit]) -> pd.DataFrame:
    """A table of fits, best AIC first. Give a list, or a dict to name them. Failed fits come last.

    >>> import jaxsurv as js
    >>> heart = js.datasets.stanford_heart()
    >>> fits = {f: js.fit("Surv(time, status) ~ age", heart, f) for f in ["exponential", "boxcox"]}
    >>> js.compare(fits)["model"].tolist()
    ['boxcox', 'exponential']
    """
    models = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not models or not all(isinstance(model, LikelihoodFit) for model in models):
        raise InputError("compare takes a list or a dict of results from js.fit or js.cox.")
    for model in models[1:]:
        if _kind(model) != _kind(models[0]):
            raise InputError("A Cox fit compares only with Cox fits of the same ties and strata.")
        if not np.array_equal(_observations(model), _observations(models[0])):
            raise InputError("The fits must use the same rows and times. Were some rows dropped?")
    titles = [model._title().removesuffix(" model") for model in models]
    table = pd.DataFrame(
        {
            "model": list(fits) if isinstance(fits, Mapping) else titles,
            "formula": [model.formula for model in models],
            "parameters": [len(model._free()) for model in models],
            **{
                name: [getattr(model, name) for model in models]
                for name in ("loglik", "aic", "bic", "converged")
            },
        }
    )
    table.insert(6, "delta_aic", table["aic"] - table["aic"].min())
    return table.sort_values("aic", ignore_index=True)
