"""auto beside aggregate, GEMAct and a simulation in numba, on one core: `make peers`.

The figure is VaR at 0.999, or a premium. Times are of the processor, and leave out imports, parsing, compiling and
tuning. A package on a grid is tuned for 1e-4 and 1e-6 by one who knows the answer, and its quantile is interpolated
between the nodes. A simulation gets the years that put 95% of its runs within 1%. Arguments select kinds of problem.
"""

import logging
import sys
import warnings
from importlib.metadata import version

import numpy as np

import compound
from tests.benchmarks import baseline
from tests.benchmarks.peers import with_aggregate, with_gemact, with_numba
from tests.benchmarks.peers.problems import LEVEL, problems
from tests.benchmarks.peers.tuning import Defaults, Grids, least_time, timed, tuned

PEERS = {"aggregate": with_aggregate, "gemact": with_gemact, "numba": with_numba}
SETS = 20_000
#: A simulation that would take longer is run for about this many seconds, and its time is scaled up.
LONGEST = 6.0


def report(package, how, seconds, error, note=""):
    print(f"  {package:10} {how:17} {1e3 * seconds:12,.4f} ms  error {error:.0e}  {note}", flush=True)


def ours(problem):
    def run():
        if problem.kind == "premium":
            return compound.recoveries(problem.model, [LEVEL]).premium[0]
        return compound.risk(problem.model, [LEVEL]).VaR[0]

    error = abs(run() / problem.answer - 1)
    report("compound", "one call", least_time(run), error, "against its own at 1e-7" * (problem.kind == "portfolio"))
    if problem.kind == "cell":
        sets = {"frequency.mean": np.full(SETS, problem.model.cells[0].frequency.mean)}
        seconds = least_time(lambda: compound.risk(problem.model, [LEVEL], parameters=sets))
        report("compound", "a set in a batch", seconds / SETS, error)


def years_for_one_percent(problem):
    """A sample quantile's variance is p (1 - p) / (n f^2), where f is the density there."""
    step = 0.02 * (1 - LEVEL)
    low, high = compound.risk(problem.model, [LEVEL - step, LEVEL + step]).VaR
    density = 2 * step / (high - low)
    return round(LEVEL * (1 - LEVEL) * (1.96 / (0.01 * problem.answer * density)) ** 2)


def simulated(way, problem):
    needed, pilot = years_for_one_percent(problem), 5_000
    way.run(pilot)  # compiles
    while (seconds := timed(lambda pilot=pilot: way.run(pilot))[1]) < LONGEST / 20 and pilot < needed / 4:
        pilot *= 4
    years = min(needed, round(pilot * LONGEST / seconds))
    value, seconds = timed(lambda: way.run(years))
    note = f"{needed:,} years" + f", scaled up from {years:,}, whose error this is" * (years < needed)
    return "for 1%", seconds * needed / years, abs(value / problem.answer - 1), note


def theirs(package, way, problem):
    if isinstance(way, Grids):
        for row in tuned(way, problem.answer):
            report(package, *row)
    elif isinstance(way, Defaults):
        try:
            value, seconds = timed(way.run)
        except ValueError as refusal:
            print(f"  {package:10} {'defaults':17} refuses: {str(refusal)[:70]}")
        else:
            report(
                package, "defaults", least_time(way.run) if seconds < 1 else seconds, abs(value / problem.answer - 1)
            )
    else:
        report(package, *simulated(way, problem))


def main(words):
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", compound.ToleranceWarning)
    print(", ".join(f"{name} {version(name)}" for name in PEERS) + f"; baseline {1e3 * baseline.seconds():.3f} ms")
    for problem in problems():
        if words and problem.kind not in words:
            continue
        print(problem.name)
        ours(problem)
        for package, module in PEERS.items():
            if hasattr(module, problem.kind):
                for way in getattr(module, problem.kind)(problem.model, problem.answer):
                    theirs(package, way, problem)


if __name__ == "__main__":
    main(sys.argv[1:])
