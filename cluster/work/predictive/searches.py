"""The searches of one row of `cell`, one for each grid point and level, which share their passes."""

import math
from collections.abc import Generator, Sequence

import numpy as np

from cluster.job import variables
from cluster.work.predictive import mixture
from cluster.work.predictive.passes import SPREADS, SUMS, Survey
from cluster.work.predictive.sampling import Pass, margin, sampling_errors
from compound.arrays import Floats
from compound.results import Figures

#: Yields each x that it needs, and is sent the pass there. It ends with the values of `variables.PREDICTIVE`.
_Search = Generator[float, Pass, tuple[float, ...]]


def _search(level: float, low: float, high: float, guesses: Sequence[float], tolerance: float, rough: bool) -> _Search:
    """For the figures, and then for their sampling errors, unless it is `rough`."""
    search, seen = mixture.search(level, low, high, guesses, tolerance), []
    try:
        x = next(search)
        while True:
            seen.append((yield x))
            x = search.send(seen[-1].at)
    except StopIteration as end:
        answer = end.value
    if rough or math.isnan(answer.VaR):
        return (*answer, math.nan, math.nan)
    return (*answer, *(yield from sampling_errors(answer.VaR, level, seen, (low, high), tolerance)))


@np.errstate(invalid="ignore")
def _without_search(survey: Survey) -> Floats:
    """Where every draw has one VaR the mixture has it too, and the mean of their ES. Elsewhere NaN."""
    figures = [survey.least, survey.ES / survey.count, survey.error, survey.ES_error / survey.count]
    margins = [np.where(survey.count > 1, 0.0, math.nan), np.where(np.isinf(survey.ES), 0.0, margin(survey.ES_spread))]
    return np.where(survey.least == survey.most, figures + margins, math.nan)


class Searches:
    def __init__(self, levels: Floats, survey: Survey, guesses: Floats, tolerance: float, rough: bool = False) -> None:
        """`guesses` has the axes (grid point, level, guess), and rises along the last."""
        self.survey = survey
        #: The values of `variables.PREDICTIVE`, with axes (grid point, level).
        self.answers = _without_search(survey)
        #: Where the next pass is to look, in the shape of `guesses`; NaN where nothing is wanted.
        self.x = np.full(guesses.shape, math.nan)
        self._open: dict[tuple[int, int], _Search] = {}
        slack = np.nan_to_num(survey.error)
        for point, level in np.argwhere(survey.least < survey.most).tolist():
            at = point, level
            low, high = max(survey.least.item(at) - slack.item(at), 0.0), survey.most.item(at) + slack.item(at)
            self.x[at] = np.clip(guesses[at], low, high)
            self._open[at] = _search(levels.item(level), low, high, self.x[at].tolist(), tolerance, rough)
            next(self._open[at])

    @property
    def open(self) -> bool:
        return bool(self._open)

    def advance(self, sums: Floats) -> None:
        """Take in a pass at `x`."""
        margins = np.array([margin(sums[part]) for part in SPREADS])
        looked, self.x = self.x, np.full((*self.x.shape[:2], 1), math.nan)
        for at, search in list(self._open.items()):
            wanted = looked.item(*at, 0)
            try:
                for guess, x in enumerate(looked[at].tolist()):
                    if x == wanted:
                        means = (sums[SUMS, *at, guess] / self.survey.count[at]).tolist()
                        wanted = search.send(Pass(mixture.Sample(x, *means), *margins[:, *at, guess].tolist()))
                self.x[at] = wanted
            except StopIteration as end:
                self.answers[:, *at] = end.value
                del self._open[at]


def figures_of(answers: Floats) -> Figures:
    return Figures.of("not_computed", *answers[: len(variables.RISK)])
