"""Compare fits of the same data by AIC and BIC."""

from collections.abc import Iterable, Mapping

import pandas as pd

from jaxsurv.analysis.inference import LikelihoodFit
from jaxsurv.analysis.nesting import require_comparable
from jaxsurv.errors import InputError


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
    for model in models:
        require_comparable(models[0], model)
    if robust := [model for model in models if model._frame.why_robust()]:
        robust[0]._warn_if_not_robust("A comparison by AIC or BIC", "Take it as a rough guide.")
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
