"""What a seed stands for: a kind of model, one model of that kind, a level, and some figures to ask for."""

import math
from typing import NamedTuple

import numpy as np

import compound
from tests.robustness import models
from tests.robustness.models import pick, spread
from tests.robustness.witnesses import counts, dependence, sizes

_LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99, 0.99, 0.999, 0.999, 0.999, 0.9999, 0.999999]
# Where only a simulation can check, or the engine is dear.
_MILDER_LEVELS = [0.5, 0.9, 0.9, 0.99, 0.99, 0.999]
# A kind of this weight or less is asked for one figure besides VaR and ES, and the others for one or two.
_DEAR = 3
# This share of the seeds set a tolerance. The last is too tight for dear kinds, and the last three for the mildest.
_SET_TOLERANCE, _TOLERANCES = 0.25, [1e-3, 1e-3, 1e-4, 1e-5, 1e-7, 1e-8]


class Case(NamedTuple):
    kind: str
    #: The model as the product gets it; and as the witnesses do, with event tables and statements spelt out.
    written: dict
    plain: dict
    level: float
    figures: tuple = ("risk",)
    #: For the choices that a figure makes, such as its points.
    seed: int = 0
    #: None leaves it to the product.
    tolerance: float | None = None


def _cells(rng, money, size, severity=models.severity, most=1e7, plain=False, insured=0.0):
    found = []
    for j in range(size):
        own = money * spread(rng, 0.1, 10) if size > 1 else money
        cell = {"name": f"c{j}", "labels": {"line": "ab"[j % 2]}, "frequency": models.frequency(rng, plain, most)}
        cell["severity"] = severity(rng, own)
        found.append(cell | ({"per_loss": models.terms(rng, own)} if rng.random() < insured else {}))
    return found


def _independent(severity, insured=0.0, most=1e7):
    def model(rng, money):
        return {"cells": _cells(rng, money, pick(rng, [1] * 6 + [2, 2, 3, 5]), severity, most, insured=insured)}

    return model


def _gamma_sum(rng, money):
    gamma = {"family": "gamma", "shape": spread(rng, 0.05, 200), "scale": money}
    return {"cells": _cells(rng, money, 1, lambda *_: gamma, most=1e3)}


def _one_loss(rng, money):
    (cell,) = _cells(rng, money, 1, pick(rng, [models.severity] * 3 + [models.from_scipy]), insured=0.3)
    cell["frequency"] = pick(rng, [{"family": "fixed", "n": 1}, {"family": "binomial", "n": 1, "p": rng.random()}])
    return {"cells": [cell]}


def _comb(rng, money):
    """Losses of nearly one size, beside others that smooth the total in some years."""
    cells = _cells(rng, money * spread(rng, 1, 100), pick(rng, [1, 2, 2, 2, 3]), models.usual, most=3000)
    cells[0]["frequency"] = models.frequency(rng, most=500)
    cells[0]["severity"] = {"family": "lognormal", "mu": math.log(money), "sigma": spread(rng, 0.005, 0.1)}
    if len(cells) > 1 and rng.random() < 0.5:
        cells[1]["frequency"] = {"family": "poisson", "mean": spread(rng, 1, 3000), "p0": rng.uniform(0.01, 0.9)}
    return {"cells": cells}


def _annual_terms(rng, money):
    cells = _cells(rng, money, pick(rng, [1, 1, 1, 2, 3]), most=200, insured=0.3)
    cells[0]["annual"] = models.terms(rng, money * max(counts.rough_mean(cells[0]["frequency"]), 1), 10)
    return {"cells": cells}


def _events(rng, money):
    size = pick(rng, [1, 3, 10, 16])
    mean = money * rng.lognormal(0, 1.3, size)
    table = {"rate": spread(rng, 0.05, 20) * rng.dirichlet(np.ones(size)), "mean": mean}
    if rng.random() < 0.8:
        table["sd"] = mean * rng.uniform(0.1, 1.2, size) * (rng.random(size) < pick(rng, [1, 1, 0.7]))
        if rng.random() < 0.5:
            table["exposure"] = mean * rng.uniform(4, 30, size)
    cell = {"name": "c0", "labels": {"line": "a"}, "events": {key: own.tolist() for key, own in table.items()}}
    return {"cells": [cell | ({"per_loss": models.terms(rng, money, 10)} if rng.random() < 0.3 else {})]}


def _spelt_out(cell):
    if (table := cell.get("events")) is None:
        return cell
    rate, parts = math.fsum(table["rate"]), []
    for j, mean in enumerate(table["mean"]):
        if not (variance := table["sd"][j] ** 2 if "sd" in table else 0):
            parts.append({"family": "discrete", "values": [mean]})
        elif "exposure" in table:
            high = table["exposure"][j]
            both = mean * (high - mean) / variance - 1
            parts.append({"family": "beta", "a": both * mean / high, "b": both * (1 - mean / high), "high": high})
        else:
            parts.append({"family": "gamma", "shape": mean**2 / variance, "scale": variance / mean})
    severity = {"family": "mixture", "weights": [own / rate for own in table["rate"]], "components": parts}
    rest = {key: value for key, value in cell.items() if key != "events"}
    return rest | {"frequency": {"family": "poisson", "mean": rate}, "severity": severity}


def _judged(rng, money):
    known = [
        {"family": "lognormal", "mu": math.log(money), "sigma": rng.uniform(0.4, 2.5)},
        {"family": "weibull", "shape": spread(rng, 0.3, 3), "scale": money},
        {"family": "gamma", "shape": spread(rng, 0.3, 10), "scale": money},
        {"family": "gpd", "xi": rng.uniform(0.1, 0.9), "beta": money},
    ]
    return {"cells": _cells(rng, money, pick(rng, [1, 1, 2]), lambda *_: pick(rng, known), most=300, plain=True)}


@np.errstate(all="ignore")
def _stated(rng, cell):
    """The cell with true statements in place of its severity's parameters."""
    size, family = sizes.size_of(cell), {"family": cell["severity"]["family"]}
    losses = np.quantile(size.draw(rng, 200), [rng.uniform(0.3, 0.7), rng.uniform(0.9, 1)])
    pairs = list(zip(losses.tolist(), size.sf(losses).tolist(), strict=True))
    if rng.random() < 0.4:
        return cell | {"severity": family | {"quantiles": {repr(1 - tail): loss for loss, tail in pairs}}}
    scenarios = [{"loss": loss, "once_in": 1 / (cell["frequency"]["mean"] * tail)} for loss, tail in pairs]
    return cell | {"severity": family, "scenarios": scenarios}


def _with_factors(rng, money, most=1e5, insured=0.15):
    cells = _cells(rng, money, pick(rng, [1, 2, 2, 3]), most=most, plain=True, insured=insured)
    if rng.random() < 0.6:
        if rng.random() < 0.25:
            r, mean = spread(rng, 0.5, 50), cells[0]["frequency"]["mean"]
            cells[0]["frequency"] = {"family": "negative_binomial", "r": r, "p": r / (r + mean)}
        return {"cells": cells, "dependence": {"model": "common_factor"} | models.factor(rng)}
    weights = rng.dirichlet(np.ones(3)).tolist()
    factors = [{"name": name, "weight": weights[j]} | models.factor(rng) for j, name in enumerate(["all", "some"])]
    factors[1]["covers"] = {"line": "a"}
    return {"cells": cells, "dependence": {"model": "common_factors", "factors": factors}}


def _factors_and_annual_terms(rng, money):
    model = _with_factors(rng, money, most=20)
    model["cells"][0]["annual"] = models.terms(
        rng, money * max(counts.rough_mean(model["cells"][0]["frequency"]), 1), 5
    )
    return model


def _copula(sizes, applies_to="losses", matrix=False):
    def model(rng, money):
        size = pick(rng, sizes)
        cells = _cells(rng, money, size, most=30 if applies_to == "counts" or size > 2 else 200, insured=0.08)
        if rng.random() < 0.08:
            cells[0]["annual"] = models.terms(rng, 3 * money, 10)
        return {"cells": cells, "dependence": models.copula(rng, size, matrix) | {"applies_to": applies_to}}

    return model


def _comonotonic(rng, money):
    return {
        "cells": _cells(rng, money, pick(rng, [2, 3]), most=500, insured=0.2),
        "dependence": {"model": "comonotonic"},
    }


def _elliptical(rng, money):
    size = pick(rng, [3, 4, 6, 10])
    copula = models.copula(rng, size, matrix=rng.random() < 0.3)
    copula = copula if "correlation" in copula else {"model": "gaussian_copula", "correlation": rng.uniform(0, 0.9)}
    name, shape, far = "norm", {}, 8.0
    if "df" in copula:
        copula["df"] = pick(rng, [12.0, 20.0])
        name, shape, far = "t", {"df": copula["df"]}, 30.0

    def severity(rng, own):
        return {"family": "scipy", "name": name, "parameters": shape | {"loc": far * own, "scale": own}, "lower": 0.0}

    cells = [cell | {"frequency": {"family": "fixed", "n": 1}} for cell in _cells(rng, money, size, severity)]
    return {"cells": cells, "dependence": copula}


def _insured(base, annual=True, layers=1):
    def model(rng, money):
        found, policies = base(rng, money), []
        for cell in found["cells"]:
            cell.pop("annual", None)
        alone = annual and dependence.joins(found) == "losses"
        covers = {"covers": ["c0"]} if alone else pick(rng, [{}, {}, {"covers": ["c0"]}, {"covers": {"line": "a"}}])
        for j in range(layers if annual else pick(rng, [1, 1, 2])):
            policies.append({"name": f"p{j}"} | covers | models.policy(rng, money, annual))
            if j:  # each starts where the one below ends
                below = policies[-2]
                policies[-1].pop("franchise", None)
                policies[-1]["attachment"] = below["attachment"] + below.setdefault("limit", 2 * below["attachment"])
        return found | {"policies": policies}

    return model


def _stop_loss(rng, money):
    model = pick(rng, [_few, _few, _few, _few_with_factors, _copula([2], "counts")])(rng, money)
    size = money * sum(counts.rough_mean(cell["frequency"]) + 1 for cell in model["cells"])
    annual = models.layer(rng, size, 5)
    return model | {"policies": [{"name": "p0", "share": annual.pop("share"), "annual": annual}]}


def _few(rng, money):
    return {"cells": _cells(rng, money, pick(rng, [1, 1, 2, 3]), most=20, insured=0.08)}


def _few_with_factors(rng, money):
    return _with_factors(rng, money, most=20, insured=0.0)


class Kind(NamedTuple):
    model: object
    #: In proportion to how often it is drawn. Dear kinds are drawn less.
    weight: float
    levels: list = _LEVELS


KINDS = {
    "families": Kind(_independent(lambda rng, money: models.family(rng, money)), 16),
    "rarer families": Kind(_independent(models.rarer_family), 4),
    "scipy": Kind(_independent(models.from_scipy, 0.1), 4),
    "truncated": Kind(_independent(models.truncated), 4),
    "spliced": Kind(_independent(models.spliced), 8),
    "mixture": Kind(_independent(models.mixture), 4),
    "discrete": Kind(_independent(models.discrete, 0.2, most=500), 1.5),
    "nearly one size": Kind(_comb, 2),
    "gamma sums": Kind(_gamma_sum, 8),
    "one loss": Kind(_one_loss, 7),
    "events": Kind(_events, 2),
    "scenarios": Kind(_judged, 4),
    "per-loss terms": Kind(_independent(models.severity, 0.9, most=1e4), 8),
    "annual terms": Kind(_annual_terms, 4),
    "factors": Kind(_with_factors, 5),
    "factors, annual terms": Kind(_factors_and_annual_terms, 0.4, _MILDER_LEVELS),
    "policies on each loss": Kind(_insured(_few, annual=False), 4),
    "stop-loss policy": Kind(_stop_loss, 1.5),
    "annual policy": Kind(_insured(_few), 2, _MILDER_LEVELS),
    "annual policy, factors": Kind(_insured(_few_with_factors), 0.5, _MILDER_LEVELS),
    "tower": Kind(_insured(_few, layers=2), 0.5, _MILDER_LEVELS),
    "policy, copula": Kind(lambda rng, money: _insured(_copula([2]), rng.random() < 0.6)(rng, money), 0.5),
    "comonotonic": Kind(_comonotonic, 1.5),
    "copula, two cells": Kind(_copula([2]), 2.5),
    "copula on counts, two cells": Kind(_copula([2], "counts"), 1.5),
    "copula, more cells": Kind(_copula([3, 4, 6]), 0.8, _MILDER_LEVELS),
    "copula on counts, more cells": Kind(_copula([3, 4], "counts"), 0.6, _MILDER_LEVELS),
    "copula, any matrix": Kind(
        lambda rng, money: _copula([2, 2, 3, 6], pick(rng, ["losses", "losses", "counts"]), True)(rng, money),
        0.8,
        _MILDER_LEVELS,
    ),
    "copula, elliptical": Kind(_elliptical, 0.6),
}
_OTHER_FIGURES = {
    "sf": 3,
    "cdf": 3,
    "pdf": 3,
    "stop_loss": 3,
    "moments": 3,
    "pmf": 0.5,
    "grid": 0.7,
    "sensitivities": 2,
}


def _figures(rng, model, count):
    """VaR and ES, and so many of the others that the model has."""
    chances = dict(_OTHER_FIGURES)
    if len(model["cells"]) > 1:
        chances |= {"groups": 1.5, "contributions": 6}
    if dependence.joins(model) != "losses":
        chances["occurrence"] = 1.5
    if all(cell["severity"]["family"] == "discrete" for cell in model["cells"]):
        chances["pmf"] = chances.pop("pdf")
    if "policies" in model:
        chances["recoveries"] = 12
    weights = np.array(list(chances.values()))
    return ("risk", *rng.choice(list(chances), count, False, weights / weights.sum()).tolist())


def _tolerance(rng, kind):
    too_tight = 3 if kind.levels is _MILDER_LEVELS else 1 if kind.weight <= _DEAR else 0
    return pick(rng, _TOLERANCES[: len(_TOLERANCES) - too_tight]) if rng.random() < _SET_TOLERANCE else None


def kind_of(seed):
    """With the generator for the rest of its draws."""
    rng, weights = np.random.default_rng(seed), np.array([kind.weight for kind in KINDS.values()])
    return str(rng.choice(list(KINDS), p=weights / weights.sum())), rng


def case_of(seed):
    kind, rng = kind_of(seed)
    while True:
        money = spread(rng, 1e-6, 1e12) if rng.random() < 0.7 else pick(rng, [1.0, 1000.0])
        written = KINDS[kind].model(rng, money)
        plain = written | {"cells": [_spelt_out(cell) for cell in written["cells"]]}
        try:
            compound.Portfolio.from_dict(plain)
        except compound.ModelError:  # a range without probability, say
            continue
        if kind == "scenarios":
            written = written | {"cells": [_stated(rng, cell) for cell in written["cells"]]}
        level, dear = pick(rng, KINDS[kind].levels), KINDS[kind].weight <= _DEAR
        figures = _figures(rng, plain, 1 if dear else pick(rng, [1, 2]))
        return Case(kind, written, plain, level, figures, seed, _tolerance(rng, KINDS[kind]))
