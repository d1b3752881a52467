"""Times a call against the baseline, so that the machine's speed and its drift cancel."""

import statistics
import time

from tests.benchmarks import baseline

ROUNDS = 31


def _seconds(call, repeats):
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


def _yardstick():
    baseline.lognormal_var(100, 0, 2, 5853)


def in_baselines(call, rounds=ROUNDS):
    """The median of the ratios of their times. The two are timed in turns, each for about as long, up to 0.2 s."""
    call()  # compiles, or loads what was compiled
    once, unit = _seconds(call, 1), _seconds(_yardstick, 20)
    length = min(max(once, 0.02), 0.2)
    repeats, units = max(round(length / once), 1), round(length / unit)
    return statistics.median(_seconds(call, repeats) / _seconds(_yardstick, units) for _ in range(rounds))
