"""Finds a package's fastest settings for an accuracy. It knows the answer, as no user would."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.benchmarks.peers.problems import LEVEL

TARGETS = (1e-4, 1e-6)
#: The ends of a grid that are tried, as multiples of the answer. None puts the answer on a node.
REACHES = (1.047, 1.31, 2.09, 4.19)
#: Once the grid adds this many seconds to a run, only the most accurate settings go on to finer grids.
_DEAR, _KEPT = 0.02, 3
#: And at this many, refining stops.
_TOO_DEAR = 1.5


class Grids(NamedTuple):
    """A deterministic way to an answer."""

    #: `run(size, **setting)` gives the figure.
    run: Callable[..., float]
    #: From coarse to fine, and what they are.
    sizes: range
    unit: str
    settings: list[dict]


class Years(NamedTuple):
    """A simulation. `run(years)` gives the figure."""

    run: Callable[[int], float]


class Defaults(NamedTuple):
    """`run()` gives the figure, with no setting made."""

    run: Callable[[], float]


def timed(run):
    start = time.process_time()
    value = run()
    return value, time.process_time() - start


def least_time(run, budget=0.3):
    """Of two runs or more, so that compiling never counts."""
    times = [timed(run)[1]]
    while len(times) < 2 or sum(times[1:]) < budget:
        times.append(timed(run)[1])
    return min(times)


def interpolated(nodes, cdf):
    """VaR from a lattice, where a node stands for the half step on each side. The error falls as the step squared."""
    at = int(np.argmax(cdf >= LEVEL))
    if at == 0:
        return math.nan
    return float(np.interp(LEVEL, cdf[at - 1 : at + 1], nodes[at - 1 : at + 1]) + (nodes[1] - nodes[0]) / 2)


def _attempt(grids, size, at):
    try:
        return grids.run(size, **grids.settings[at])
    except ValueError:  # gemact refuses its own cdf where a coarse grid makes it negative
        return math.nan


def _errors(grids, answer):
    """By size and the setting's position, until the tightest target is met twice running or a run is too dear."""
    found, alive, overhead = {}, range(len(grids.settings)), math.inf
    for size in grids.sizes:
        runs = {at: timed(lambda at=at, size=size: _attempt(grids, size, at)) for at in alive}
        found[size] = {at: np.nan_to_num(abs(value / answer - 1), nan=np.inf) for at, (value, _) in runs.items()}
        seconds = min(seconds for _, seconds in runs.values())
        if _confirmed(found, size - grids.sizes.step, min(TARGETS)) or seconds > _TOO_DEAR:
            break
        overhead = min(overhead, seconds)
        if seconds > overhead + _DEAR:
            alive = sorted(alive, key=found[size].get)[:_KEPT]
    return found


def _confirmed(found, size, target):
    """The settings that meet the target at this size and at all finer ones, so that a lucky grid does not count."""
    finer = [errors for other, errors in found.items() if other >= size]
    hits = [at for at, error in found.get(size, {}).items() if error <= target]
    return [at for at in hits if all(errors.get(at, 0) <= target for errors in finer) and at in finer[:2][-1]]


def _fastest(grids, found, size, chosen):
    seconds, at = min((least_time(lambda at=at: _attempt(grids, size, at), 0.15), at) for at in chosen)
    return seconds, found[size][at], f"{grids.unit} {size}, {grids.settings[at]}"


def tuned(grids, answer):
    """For each target: a label, and the time, error and settings of the fastest of the least grids that meet it."""
    found, rows = _errors(grids, answer), {}
    for target in TARGETS:
        if size := next((size for size in found if _confirmed(found, size, target)), None):
            rows[f"tuned for {target:.0e}"] = _fastest(grids, found, size, _confirmed(found, size, target))
        else:
            size = max(found)
            rows["at best"] = _fastest(grids, found, size, [min(found[size], key=found[size].get)])
    # A finer grid serves a looser target too, and in gemact it can be the faster.
    return [(label, *min(list(rows.values())[at:])) for at, label in enumerate(rows)]
