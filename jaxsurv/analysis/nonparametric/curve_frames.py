"""From a formula and a table to the checked rows of a Kaplan-Meier or an incidence curve."""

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
    coding: dict[str, object] | None,
    weights: Column | None,
    cluster: Column | None,
    id: Column | None,
) -> Frame:
    """``model_frame``, except that rows which share an ``id`` and have no starts are a cluster.

    Elsewhere such rows are an error, as one subject cannot be at risk twice at once. For these
    curves, released programs may use ``id`` to name clusters, such as a patient's two eyes.
    """
    if id is None or cluster is not None or _has_starts_or_clusters(formula):
        return model_frame(formula, data, missing, coding, weights=weights, cluster=cluster, id=id)
    frame = model_frame(formula, data, missing, coding, weights=weights, cluster=id)
    _warn_of_shared_ids(frame)
    return frame


def _has_starts_or_clusters(formula: str) -> bool:
    parsed = parse(formula)
    return parsed.outcome.entry is not None or bool(parsed.cluster)


def _warn_of_shared_ids(frame: Frame) -> None:
    """Name the first two rows that share an id, in case they were meant as pieces of one life."""
    repeats = np.flatnonzero(pd.Series(frame.cluster).duplicated())
    if frame.cluster is None or len(repeats) == 0:
        return
    rows = frame.table.index[frame.cluster == frame.cluster[repeats[0]]]
    notices.warn(
        f"Row {rows[0]} and row {rows[1]} have one id and overlap in time, so they are taken "
        "as two lives in one cluster. If they are, write cluster= in place of id=. If they are "
        "pieces of one life, write the outcome as Surv(start, stop, event)."
    )
