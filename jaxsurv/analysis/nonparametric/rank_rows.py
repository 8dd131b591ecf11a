"""Check the rows of a test that compares groups, and make them ready for the core."""

from typing import NamedTuple

import numpy as np

from jaxsurv.analysis.nonparametric.compiled_curves import padded_with_order
from jaxsurv.core.nonparametric.logrank import RankData
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.subjects import look_recurrent
from jaxsurv.memory import require_memory

_BYTES_PER_NUMBER = 8.0
# For each row and group, a test holds about this many numbers, and a product with each group.
_NUMBERS_PER_ROW_AND_GROUP = 8


class GroupedRows(NamedTuple):
    """The groups of a frame, and its arrays for a core rank test."""

    group: np.ndarray  # each row's, as a position in ``labels``
    labels: list[str]
    data: RankData  # padded, and with the order of its times
    robust: bool  # whether the weights call for a robust variance


def _require_single_events(test: str, frame: Frame) -> None:
    """A rank test takes events as independent, and a subject's recurrent ones seldom are."""
    advice = f"{test} takes one event for each subject. For more, use js.cox with id=."
    frame.require_one_event(advice)
    if frame.in_pieces:
        assert frame.entry is not None
        if look_recurrent(frame.entry, frame.time, frame.ended()):
            notices.warn(
                f"{notices.PIECES} that go on after events, so the p-value may be far too small. "
                f"{advice} If each row is a subject, the answer is right as it is."
            )


def grouped_rows(test: str, frame: Frame) -> GroupedRows:
    """Refuse what a rank test cannot take, and prepare the rest. ``test`` begins each message."""
    frame.refuse(test, "upper", "offset", "cluster")
    frame.require_support("nonnegative")
    _require_single_events(test, frame)
    group, labels = frame.groups()
    groups = len(labels)
    if groups < 2:
        raise InputError(f"{test} needs two groups or more, as in Surv(...) ~ arm.")
    size = _BYTES_PER_NUMBER * len(frame) * groups * (_NUMBERS_PER_ROW_AND_GROUP + groups)
    require_memory(size, f"Comparing {groups:,} groups", "Merge some of them.")

    columns = frame.columns("time", "event", "entry", "strata", group=group)
    if frame.causes is not None:
        columns["event"] = frame.causes.status
    robust = frame.fractional_weights()
    if robust:
        frame.warn_of_unknown_units("the robust variance")
        columns |= frame.columns("cluster")  # which holds the subjects, if there is an id
    data = RankData(**padded_with_order(columns))  # type: ignore[arg-type]
    return GroupedRows(group, labels, data, robust)
