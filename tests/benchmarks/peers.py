"""auto beside the packages aggregate and gemact, on VaR at 0.999: `make peers`.

Each peer runs at its defaults, and tuned for 1e-4 and for 1e-6. Tuning knows the answer, as no user would: it
tries each range and discretisation, doubles the grid until the step is within the target and the result is too,
and keeps the fastest. The step must be within the target so that a lucky grid point does not count. Times leave
out imports, parsing and the tuning itself.
"""

import json
import logging
import warnings
from importlib.metadata import version
from pathlib import Path

import aggregate
import gemact
import numpy as np
import twiggy

import compound
from tests.benchmarks import baseline

LEVEL = 0.999
LARGEST_LOG2 = 22
REFERENCE = {row["name"]: row for row in json.loads((Path(__file__).parents[1] / "data/reference.json").read_text())}
# The severity in aggregate's language, and as gemact's arguments.
LOGNORMAL = "lognorm 2", ("lognormal", {"shape": 2, "scale": 1})
MODELS = {
    "poisson(100)-lognormal(0,2)": (100, *LOGNORMAL),
    "poisson(10000)-lognormal(0,2)": (10_000, *LOGNORMAL),
    "poisson(10)-gpd(0.9,1)": (10, "genpareto 0.9", ("genpareto", {"c": 0.9, "scale": 1, "loc": 0})),
}


def aggregate_runs(mean, severity, _):
    """The default run, and a maker of tuned runs from a step and a log2 of the size."""
    model = aggregate.build(f"agg Cell {mean} claims sev {severity} poisson", update=False)

    def run(**settings):
        model.update(**settings)
        return float(model.q(LEVEL))

    def tuned(step, log2):
        for padding in (0, 1, 2):
            settings = {"padding": padding, "normalize": False}
            yield settings, lambda settings=settings: run(bs=step, log2=log2, **settings)

    return run, tuned


def gemact_runs(mean, _, severity):
    parts = {"frequency": gemact.Frequency(dist="poisson", par={"mu": mean}), "severity": gemact.Severity(*severity)}

    def run(**settings):
        return float(gemact.LossModel(**parts, **settings).ppf(LEVEL))

    def tuned(step, log2):
        for rule in ("localmoments", "massdispersal"):
            settings = {"aggr_loss_dist_method": "fft", "sev_discr_method": rule, "tilt": True}
            size = {"sev_discr_step": step, "n_aggr_dist_nodes": 2**log2, "n_sev_discr_nodes": 2**log2}
            yield settings, lambda settings=settings, size=size: run(**settings, **size)

    # Its FFT has no default step, so its only method that runs without settings is simulation.
    return lambda: run(aggr_loss_dist_method="mc", random_state=1), tuned


def error_of(run, answer):
    """The relative error, or why there is none."""
    try:
        return abs(run() / answer - 1)
    except Exception as failure:
        return f"{type(failure).__name__}: {failure}"[:70]


def fastest(tuned, answer, target):
    """Of the smallest grids that meet the target, the time, error and settings of the fastest; or the least error."""
    least = np.inf
    for log2 in range(8, LARGEST_LOG2 + 1):
        found = []
        for reach in (1.047, 1.31, 2.09, 4.19):
            if reach / 2**log2 <= target:
                for settings, run in tuned(reach * answer / 2**log2, log2):
                    if isinstance(error := error_of(run, answer), float):
                        least = min(least, error)
                        if error <= target:
                            found.append((baseline.best(run, 2), error, f"2^{log2} points to {reach} VaR, {settings}"))
        if found:
            return min(found)
    return np.nan, least, f"not reached with 2^{LARGEST_LOG2} points"


def report(name, setting, seconds, error, note=""):
    error = error if isinstance(error, str) else f"{error:.0e}"
    print(f"  {name:10} {setting:18} {1e3 * seconds:10.4f} ms  error {error}  {note}", flush=True)


def main():
    logging.disable(logging.CRITICAL)
    twiggy.emitters.clear()  # gemact logs through it
    warnings.simplefilter("ignore")
    print(f"aggregate {version('aggregate')}, gemact {version('gemact')}, baseline {1e3 * baseline.seconds():.3f} ms")
    for name, description in MODELS.items():
        print(name)
        answer, model = REFERENCE[name]["VaR"], compound.Portfolio.from_dict(REFERENCE[name]["model"])
        error = abs(compound.risk(model).VaR[0] / answer - 1)
        report("compound", "one call", baseline.best(lambda model=model: compound.risk(model), 200), error)
        sets = {"frequency.mean": np.full(20_000, description[0])}
        seconds = baseline.best(lambda model=model, sets=sets: compound.risk(model, parameters=sets), 5)
        report("compound", "a set in a batch", seconds / 20_000, error)
        for peer, runs in (("aggregate", aggregate_runs), ("gemact", gemact_runs)):
            default, tuned = runs(*description)
            error = error_of(default, answer)
            report(peer, "defaults", baseline.best(default, 3) if isinstance(error, float) else np.nan, error)
            for target in (1e-4, 1e-6):
                report(peer, f"tuned for {target:.0e}", *fastest(tuned, answer, target))


if __name__ == "__main__":
    main()
