"""The fit's cost on a large file, and how often its intervals hold the truth.

python tests/benchmarks/fitting.py size [--events 1000000] [--xlsx]
python tests/benchmarks/fitting.py coverage [--seeds 1000] [--capital]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import compound
import flows
from cluster.job.draws import Draws
from compound.fitting.candidates import Candidate
from compound.fitting.frequency import fit_frequency
from compound.fitting.likelihood import estimate
from compound.fitting.losses import Losses
from compound.fitting.severity import SeverityFit
from compound.fitting.uncertainty import uncertainty_of
from compound.models.families.base import in_scipy
from compound.models.parameters import parameters_of
from compound.models.severity import severity_from

YEARS, LOWER, DRAWS, ENDS = 10, 10_000, 400, (0.025, 0.975)
POISSON = {"family": "poisson", "mean": 50}
LOGNORMAL = {"family": "lognormal", "mu": 10, "sigma": 2, "lower": LOWER}
GPD = {"family": "gpd", "xi": 0.5, "beta": 20_000, "loc": LOWER}


def spliced(tail):
    return {"family": "spliced", "threshold": 100_000, "tail_weight": 0.25, "body": LOGNORMAL, "tail": tail}


#: The true frequency and severity, and the options that name their families.
CASES = {
    "lognormal": (POISSON, LOGNORMAL, {"severity": "lognormal"}),
    "weibull": (POISSON, {"family": "weibull", "shape": 0.5, "scale": 50_000, "lower": LOWER}, {"severity": "weibull"}),
    "burr": (POISSON, {"family": "burr", "c": 2, "k": 0.8, "scale": 50_000, "lower": LOWER}, {"severity": "burr"}),
    "gpd": (POISSON, GPD, {"severity": "gpd"}),
    "gpd tail": (POISSON, spliced({**GPD, "beta": 150_000, "loc": 100_000}), {"threshold": 100_000}),
    "pareto tail": (
        POISSON,
        spliced({"family": "pareto", "alpha": 1.5, "x0": 100_000}),
        {"threshold": 100_000, "tail": "pareto"},
    ),
    "lognormal tail": (
        POISSON,
        spliced({"family": "lognormal", "mu": 11, "sigma": 1.5}),
        {"threshold": 100_000, "tail": "lognormal"},
    ),
    "high threshold": (POISSON, {**LOGNORMAL, "mu": 6}, {"severity": "lognormal"}),
    "overdispersed": ({"family": "negative_binomial", "mean": 50, "variance": 400}, GPD, {"severity": "gpd"}),
    "weibull, high threshold": (
        POISSON,
        {"family": "weibull", "shape": 0.3, "scale": 250, "lower": LOWER},
        {"severity": "weibull"},
    ),
    "30 lognormal losses": ({**POISSON, "mean": 3}, LOGNORMAL, {"severity": "lognormal"}),
    "40 gpd losses": ({**POISSON, "mean": 4}, GPD, {"severity": "gpd"}),
    "by row": (POISSON, LOGNORMAL, {"severity": "lognormal", "truncated_at": "deductible", "censored_at": "limit"}),
}
#: A body, its number of losses, and the splice point.
BODIES = {
    "lognormal body": (LOGNORMAL, 375, 100_000),
    "weibull body": (CASES["weibull"][1], 375, 200_000),
    "gpd body": (GPD, 375, 100_000),
}


def amounts_from(severity, count, random, lower=0.0, upper=np.inf):
    if severity["family"] == "spliced":
        above = random.binomial(count, severity["tail_weight"])
        body = amounts_from(severity["body"], count - above, random, upper=severity["threshold"])
        tail = amounts_from(severity["tail"], above, random, lower=severity["threshold"])
        return random.permutation(np.concatenate([body, tail]))
    family = in_scipy(severity_from(severity), stats)
    return family.isf(random.uniform(family.sf(upper), family.sf(max(lower, severity.get("lower", 0))), count))


def events_from(frequency, severity, random):
    mean = frequency["mean"]
    odds = frequency.get("variance", mean) / mean - 1
    counts = random.poisson(random.gamma(mean / odds, odds, YEARS) if odds else np.full(YEARS, mean))
    years = np.repeat(2000 + np.arange(YEARS), counts)
    return pd.DataFrame({"year": years, "amount": amounts_from(severity, len(years), random)})


def under_terms(events, random):
    """What is recorded of the events, under deductibles that hide over a third and limits that cap a tenth."""
    events["deductible"] = random.choice([LOWER, 3 * LOWER, 10 * LOWER], len(events))
    events["limit"] = random.choice([25 * LOWER, 100 * LOWER, np.inf], len(events))
    return events.query("amount >= deductible").assign(amount=lambda rows: np.minimum(rows.amount, rows.limit))


def coverage(case, seeds, capital=False):
    """For each parameter, and for VaR at 99.9%, the share of samples whose 95% interval holds the true value."""
    frequency, severity, options = CASES[case]
    truth = compound.Portfolio.from_dict({"cells": [{"name": "losses", "frequency": frequency, "severity": severity}]})
    known = {path: parameter.value for path, parameter in parameters_of(truth).items()}
    if capital:
        known["VaR"] = compound.risk(truth, [0.999]).VaR[0]
    options = {"amount": "amount", "date": "year", "frequency": frequency["family"], **options}
    hits = []
    for seed in range(seeds):
        events = events_from(frequency, severity, np.random.default_rng(seed))
        if "truncated_at" in options:
            events = under_terms(events, np.random.default_rng([1, seed]))
        fit = flows.fit(events, collection_threshold=LOWER, draws=DRAWS, **options)
        draws = Draws.from_dict({**fit.config["sweep"]["draws"], "seed": seed})
        drawn = dict(zip(draws.paths, draws.between(0, DRAWS).T, strict=True))
        if capital:
            drawn["VaR"] = compound.risk(fit.portfolio, [0.999], tolerance=1e-3, parameters=drawn).VaR[:, 0]
        ends = {path: np.quantile(drawn[path], ENDS, method="weibull") for path in drawn if path in known}
        hits.append({path.removeprefix("losses."): low <= known[path] <= high for path, (low, high) in ends.items()})
    # No interval for a parameter counts as a miss. But no option names a body's family, so another may be chosen.
    table = pd.DataFrame(hits).astype(float)
    return table.fillna({path: 0 for path in table if ".body." not in path}).mean()


def body_coverage(case, seeds):
    """The same for a splice's body, with its family given."""
    body, count, point = BODIES[case]
    hits = []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        amounts = np.append(amounts_from(body, count, random, upper=point), point * (2 + random.pareto(2, 100)))
        losses = Losses.of(amounts, LOWER)
        tail, fitted = estimate("pareto", losses.above(point)), estimate(body["family"], losses.below(point), point)
        severity = SeverityFit(losses, chosen=Candidate(losses, tail, fitted))
        found = uncertainty_of(fit_frequency([len(losses)], [YEARS]), severity)
        draws = Draws(count=DRAWS, seed=seed, parameters=found.marginals, correlations=found.correlations)
        drawn = found.samples(dict(zip(draws.paths, draws.between(0, DRAWS).T, strict=True)), DRAWS, random)
        ends = {key: np.quantile(drawn[f"severity.body.{key}"], ENDS, method="weibull") for key in fitted.estimated}
        hits.append({key: low <= body[key] <= high for key, (low, high) in ends.items()})
    return pd.DataFrame(hits).mean()


def size(events, xlsx):
    random = np.random.default_rng(1)
    frame = pd.DataFrame(
        {
            "Event ID": np.arange(events),
            "Date": np.datetime64("2005-01-01") + random.integers(7305, size=events),
            "Cell": random.choice([f"Cell {j}" for j in range(10)], events),
            "Description": "A simulated loss, with a description of the usual length",
            "Amount": amounts_from(LOGNORMAL, events, random).round(2),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "losses.xlsx" if xlsx else "losses.csv")
        if xlsx:
            frame.to_excel(path, index=False)
        else:
            frame.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
        del frame
        command = [sys.executable, "-m", "flows", "fit", path, "--out", Path(folder, "fit.yaml"), "--draws", "1000"]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(f"{events:,} events: {seconds:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU), peak {peak:.2f} GB")


if __name__ == "__main__":
    import warnings

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["size", "coverage"])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--xlsx", action="store_true")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--capital", action="store_true", help="also the interval of VaR, which is much slower")
    parser.add_argument("--case", action="append", choices=[*CASES, *BODIES])
    arguments = parser.parse_args()
    if arguments.what == "size":
        size(arguments.events, arguments.xlsx)
    else:
        warnings.simplefilter("ignore")
        for name in arguments.case or [*CASES, *BODIES]:
            seeds = arguments.seeds
            shares = coverage(name, seeds, arguments.capital) if name in CASES else body_coverage(name, seeds)
            print(f"{name}: " + ", ".join(f"{path} {share:.1%}" for path, share in shares.items()), flush=True)
