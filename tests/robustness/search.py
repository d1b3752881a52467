"""Tries one case, within a limit of time."""

import contextlib
import signal
import time
import traceback
import warnings

import numpy as np
from numba.core import event

import compound
from tests.robustness.cases import case_of
from tests.robustness.figures import FIGURES
from tests.robustness.trial import Trial
from tests.robustness.verdicts import Verdict, as_sampled


class _OutOfTime(BaseException):
    """Not an `Exception`, so that nothing on its way takes it for a failure."""


class Clock(event.Listener):
    """The processor's time, less what numba takes to compile and load."""

    def __init__(self):
        self._start, self._depth = time.process_time(), 0

    def on_start(self, _):
        self._depth += 1
        self._start -= time.process_time() * (self._depth == 1)

    def on_end(self, _):
        self._depth -= 1
        self._start += time.process_time() * (self._depth == 0)

    def seconds(self):
        return time.process_time() - self._start

    @contextlib.contextmanager
    def limited(self, seconds):
        def look(_, frame):
            importing = any("importlib" in own.f_code.co_filename for own, _ in traceback.walk_stack(frame))
            if not self._depth and not importing and self.seconds() > seconds:
                raise _OutOfTime

        before = signal.signal(signal.SIGPROF, look)
        signal.setitimer(signal.ITIMER_PROF, seconds, 0.05)
        try:
            with event.install_listener("numba:compiler_lock", self):
                yield
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, before)


def _verdicts(trial, figure):
    try:
        for verdict in FIGURES[figure](trial):
            yield as_sampled(verdict, trial.chance)
    except compound.ModelError as error:
        yield Verdict(figure, "refused", details=str(error))
    except Exception:
        yield Verdict(figure, "crashed", details=traceback.format_exc(-3))


def tried(case, limit=0.0):
    """The verdicts, and the seconds that they took. A `limit` of 0 is none."""
    trial, clock, found = Trial(case), Clock(), []
    figure = case.figures[0]
    try:
        with clock.limited(limit), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for figure in case.figures:
                for verdict in _verdicts(trial, figure):
                    found.append(verdict)  # one at a time, so that those made in time are kept
                if found and found[0][:2] == ("risk", "refused"):
                    break
    except _OutOfTime:
        found.append(Verdict(figure, "slow"))
    return found, clock.seconds()


def line_of(seed, limit):
    case = case_of(seed)
    verdicts, seconds = tried(case, limit)
    return {
        "seed": seed,
        "kind": case.kind,
        "tolerance": case.tolerance,
        "seconds": round(seconds, 3),
        "verdicts": verdicts,
    }
