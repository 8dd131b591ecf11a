"""What a fit offers because its outcome is a censored time."""

import numpy as np

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.nonparametric.concordance import Concordance, concordance_of


class OfLifetimes(Fitted):
    """A fit to times that end in an event, or are censored."""

    @property
    def events(self) -> int:
        """How many events there were, at a known time or within an interval."""
        frame, ended = self._frame, self._frame.ended()
        return int(ended.sum() if frame.counts is None else frame.counts[ended].sum())

    def _counts(self) -> list[str]:
        return [f"events = {self.events:,}"]


class HasConcordance(OfLifetimes):
    """A fit whose linear predictor ranks the lifetimes."""

    def _risk_scores(self) -> np.ndarray:
        """For each fitted row, a number that is higher if it is expected to die sooner."""
        raise NotImplementedError

    def concordance(self) -> Concordance:
        """Harrell's concordance of the linear predictor, within strata, as in R.

        Returns:
            The ``estimate`` and its ``se``, with the counts of ``concordant``, ``discordant`` and
            ``tied`` pairs.
        """
        self._require_estimates("concordance")
        frame = self._frame
        frame.refuse("Concordance", "upper", "counts")
        frame.warn_of_unknown_units("the concordance's error")
        names = "time", "event", "entry", "strata", "cluster"
        return concordance_of(frame.columns(*names, risk=self._risk_scores()), None, "harrell")
