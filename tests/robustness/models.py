"""Seeded random models of every kind, extremes included."""

import math

import numpy as np

import compound

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.999, 0.999, 0.9999, 0.999999]
FAMILIES = ["lognormal"] * 3 + ["gpd"] * 3 + ["pareto", "lomax", "burr", "weibull", "gamma", "exponential"]


def spread(rng, low, high):
    """Uniform in the logarithm."""
    return float(math.exp(rng.uniform(math.log(low), math.log(high))))


def frequency(rng, plain=False):
    mean = spread(rng, 1e-4, 1e7) if rng.random() < 0.4 else spread(rng, 0.05, 500)
    kind = (
        "poisson"
        if plain
        else rng.choice(["poisson"] * 5 + ["negative_binomial"] * 2 + ["binomial", "fixed", "discrete"])
    )
    if kind == "fixed":
        return {"family": "fixed", "n": math.ceil(mean)}
    if kind == "discrete":
        values = sorted({int(v) for v in rng.integers(0, 40, 4)})
        return {"family": "discrete", "values": values, "probs": rng.dirichlet(np.ones(len(values))).tolist()}
    r, p = spread(rng, 0.3, 300), rng.uniform(0.01, 0.99)
    counts = {
        "poisson": {"family": "poisson", "mean": mean},
        "negative_binomial": {"family": "negative_binomial", "r": r, "p": r / (r + mean)},
        "binomial": {"family": "binomial", "n": math.ceil(mean / p), "p": p},
    }[kind]
    if not plain and rng.random() < 0.15:
        counts["p0"] = float(rng.choice([0, rng.uniform(0, 0.9)]))
    elif not plain and rng.random() < 0.05 and kind != "binomial":
        counts["min_count"] = int(rng.integers(1, 6))
    return counts


def family(rng, money):
    name = str(rng.choice(FAMILIES))
    parameters = {
        "lognormal": {
            "mu": math.log(money),
            "sigma": spread(rng, 0.02, 6) if rng.random() < 0.5 else rng.uniform(0.5, 3),
        },
        "gpd": {
            "xi": rng.uniform(-0.9, rng.choice([1, 3])),
            "beta": money,
            "loc": rng.choice([0, spread(rng, 0.1, 30)]) * money,
        },
        "pareto": {"alpha": spread(rng, 0.4, 20), "x0": money},
        "lomax": {"alpha": spread(rng, 0.4, 20), "scale": money},
        "burr": {"c": spread(rng, 0.5, 10), "k": spread(rng, 0.6, 5), "scale": money},
        "weibull": {"shape": spread(rng, 0.15, 15), "scale": money},
        "gamma": {"shape": spread(rng, 0.05, 200), "scale": money},
        "exponential": {"mean": money},
    }[name]
    return {"family": name, **{key: float(value) for key, value in parameters.items()}}


def severity(rng, money):
    kind = rng.choice(["family"] * 8 + ["lower", "upper", "spliced", "spliced", "mixture", "discrete"])
    if kind == "discrete":
        values = rng.integers(1, 20, 4) if rng.random() < 0.5 else rng.lognormal(0, 1, rng.choice([3, 200]))
        return {"family": "discrete", "values": (money * values).tolist()}
    if kind == "mixture":
        weight = spread(rng, 1e-3, 0.5)
        components = [family(rng, money), family(rng, money * spread(rng, 1, 1e3))]
        return {"family": "mixture", "weights": [1 - weight, weight], "components": components}
    if kind == "spliced":
        threshold = money * spread(rng, 2, 30)
        return {
            "family": "spliced",
            "threshold": threshold,
            "tail_weight": spread(rng, 0.005, 0.4),
            "body": {"family": "lognormal", "mu": math.log(money), "sigma": rng.uniform(0.3, 2), "lower": money / 2},
            "tail": family(rng, threshold * rng.uniform(0.3, 1)),
        }
    bounds = {"lower": money * spread(rng, 0.1, 10), "upper": money * spread(rng, 1, 1e3)}
    return {**family(rng, money), **({str(kind): bounds[kind]} if kind in bounds else {})}


def terms(rng, money):
    layer = {"attachment": money * spread(rng, 0.3, 100), "share": float(rng.choice([1, rng.uniform(0.2, 1)]))}
    if rng.random() < 0.7:
        layer["limit"] = layer["attachment"] * spread(rng, 0.3, 100)
    return {str(rng.choice(["net_of", "ceded_to"])): [layer]}


def random_model(seed, insured=True):
    """A valid model, and a level."""
    rng = np.random.default_rng(seed)
    while True:
        money, size = spread(rng, 1e-6, 1e12), rng.choice([1] * 7 + [2, 3, 5])
        factor = insured and rng.random() < 0.1
        model = {"cells": []}
        for _ in range(size):
            own = money * spread(rng, 0.1, 10)
            cell = {"frequency": frequency(rng, plain=factor), "severity": severity(rng, own)}
            if insured and rng.random() < 0.12:
                cell["per_loss"] = terms(rng, own)
            if insured and rng.random() < 0.05:
                cell["annual"] = terms(rng, 3 * own)
            model["cells"].append(cell)
        if factor:
            kind = str(rng.choice(["gamma", "lognormal"]))
            model["dependence"] = {"model": "common_factor", "family": kind, "variance": spread(rng, 1e-3, 2)}
        try:
            return compound.Portfolio.from_dict(model), float(rng.choice(LEVELS))
        except compound.ModelError:  # a range without probability
            continue
