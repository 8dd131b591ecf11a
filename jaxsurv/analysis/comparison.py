"""Compare fits of the same data by AIC and BIC."""

from collections.abc import Iterable, Mapping

import pandas as pd

from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.analysis.nesting import require_comparable
from jaxsurv.errors import InputError


def compare(fits: Iterable[HasLikelihood] | Mapping[str, HasLikelihood]) -> pd.DataFrame:
    """Set fits of the same data side by side, by their information criteria.

    Args:
        fits: Results of ``js.fit``, or of ``js.cox``, or of ``js.glm``: a list, or a dict that
            names them.

    Returns:
        A row for each, with the best AIC first and failed fits last. The columns are ``model``,
        ``formula``, ``parameters``, ``loglik``, ``aic``, ``bic``, ``delta_aic`` and ``converged``.

    >>> import jaxsurv as js
    >>> heart = js.datasets.stanford_heart()
    >>> fits = {f: js.fit("Surv(time, status) ~ age", heart, f) for f in ["exponential", "boxcox"]}
    >>> js.compare(fits)["model"].tolist()
    ['boxcox', 'exponential']
    """
    models = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not models or not all(isinstance(model, HasLikelihood) for model in models):
        raise InputError("compare takes a list or a dict of results from js.fit, js.cox or js.glm.")
    for model in models:
        require_comparable(models[0], model)
    if robust := [model for model in models if model._frame.why_robust()]:
        robust[0]._warn_if_not_robust("A comparison by AIC or BIC", "Take it as a rough guide.")
    titles = [model._title().removesuffix(" model") for model in models]
    aic = pd.Series([model.aic for model in models])
    columns = {
        "model": list(fits) if isinstance(fits, Mapping) else titles,
        "formula": [model.formula for model in models],
        "parameters": [model._parameter_count() for model in models],
        "loglik": [model.loglik for model in models],
        "aic": aic,
        "bic": [model.bic for model in models],
        "delta_aic": aic - aic.min(),
        "converged": [model.converged for model in models],
    }
    return pd.DataFrame(columns).sort_values("aic", ignore_index=True)
