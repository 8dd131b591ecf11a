"""The rows of a Kaplan-Meier or a cumulative incidence curve."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.formulas import notices
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.parsing import parse


def curve_frame(
    formula: str,
    data: Table,
    missing: str,
    coding: dict[str, Any] | None,
    weights: Column | None,
    cluster: Column | None,
    id: Column | None,
) -> Frame:
    """As ``model_frame``, but rows that share an ``id`` and have no start times are a cluster.

    For these curves ``id`` has always named clusters too, such as a patient's two eyes.
    """
    if id is None or cluster is not None or _has_starts_or_clusters(formula):
        return model_frame(formula, data, missing, coding, weights=weights, cluster=cluster, id=id)
    frame = model_frame(formula, data, missing, coding, weights=weights, cluster=id)
    repeats = np.flatnonzero(pd.Series(frame.cluster).duplicated())
    if len(repeats) and frame.cluster is not None:
        rows = frame.table.index[frame.cluster == frame.cluster[repeats[0]]]
        notices.warn(
            f"Row {rows[0]} and row {rows[1]} have one id and overlap in time, so they are taken "
            "as two lives in one cluster. If they are, write cluster= in place of id=. If they are "
            "pieces of one life, write the outcome as Surv(start, stop, event)."
        )
    return frame


def _has_starts_or_clusters(formula: str) -> bool:
    parsed = parse(formula)
    return parsed.outcome.entry is not None or bool(parsed.cluster)
