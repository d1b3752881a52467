"""The parts of a random model, as plain data, extremes included."""

import math

import numpy as np

FAMILIES = ["lognormal"] * 3 + ["gpd"] * 3 + ["pareto", "lomax", "burr", "weibull", "gamma", "exponential"]
#: The chance that a term of insurance is out of all proportion to the losses.
FAR_APART = 0.1


def spread(rng, low, high):
    """Uniform in the logarithm."""
    return float(math.exp(rng.uniform(math.log(low), math.log(high))))


def pick(rng, options):
    return options[rng.integers(len(options))]


def frequency(rng, plain=False, most=1e7):
    mean = spread(rng, 1e-4 if most > 500 else 0.01, most) if rng.random() < 0.4 else spread(rng, 0.1, min(most, 500))
    kind = (
        "poisson"
        if plain
        else rng.choice(["poisson"] * 5 + ["negative_binomial"] * 2 + ["binomial", "fixed", "discrete"])
    )
    if kind == "fixed":
        return {"family": "fixed", "n": math.ceil(mean)}
    if kind == "discrete":
        values = sorted({int(v) for v in rng.integers(0, min(40, 2 * most), 4)})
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


def rarer_family(rng, money):
    low = pick(rng, [0.0, money * spread(rng, 0.01, 3)])
    families = [
        {"family": "beta", "a": spread(rng, 0.3, 20), "b": spread(rng, 0.3, 20), "low": low, "high": low + 4 * money},
        {"family": "pert", "low": low, "mode": low + money * rng.uniform(0, 4), "high": low + 4 * money},
        {"family": "g_and_h", "a": low, "b": money, "g": spread(rng, 0.1, 2.5), "h": spread(rng, 0.01, 0.4)},
    ]
    if 0.5 < money < 1e6:  # it has no scale
        rate = spread(rng, 1.6, 10)
        families += 3 * [{"family": "log_gamma", "shape": rate * math.log1p(money), "rate": rate}]
    return pick(rng, families)


def from_scipy(rng, money):
    """Shapes are few, since each new one is tabulated anew."""
    shape = pick(rng, [0.7, 1.5, 4.0])
    shapes = {
        "fisk": {"c": shape},
        "invgamma": {"a": shape},
        "invweibull": {"c": shape},
        "betaprime": {"a": 2.5, "b": shape},
        "gengamma": {"a": shape, "c": 0.6},
        "fatiguelife": {"c": shape},
        "nakagami": {"nu": shape},
        "triang": {"c": shape / 5},
        "uniform": {"loc": shape * money},
        "halfnorm": {},
        "gumbel_r": {"loc": shape * money},
        "logistic": {"loc": shape * money},
    }
    name = pick(rng, list(shapes))
    bound = {"lower": 0.0} if name in ("gumbel_r", "logistic") else {}
    return {"family": "scipy", "name": name, "parameters": shapes[name] | {"scale": money}} | bound


def discrete(rng, money):
    values = rng.integers(1, 20, 4) if rng.random() < 0.8 else rng.lognormal(0, 1, rng.choice([3, 3, 200]))
    return {"family": "discrete", "values": (money * values).tolist()}


def mixture(rng, money):
    weight, second = spread(rng, 1e-3, 0.5), pick(rng, [family] * 4 + [rarer_family, discrete])
    components = [family(rng, money), second(rng, money * spread(rng, 1, 1e3))]
    return {"family": "mixture", "weights": [1 - weight, weight], "components": components}


def spliced(rng, money):
    threshold = money * spread(rng, 2, 30)
    body = {"family": "lognormal", "mu": math.log(money), "sigma": rng.uniform(0.3, 2), "lower": money / 2}
    tail, weight = family(rng, threshold * rng.uniform(0.3, 1)), spread(rng, 0.005, 0.4)
    if rng.random() < 0.4:
        tail = {"family": "gpd", "xi": rng.uniform(0.1, 1.1), "beta": threshold * rng.uniform(0.3, 1), "loc": threshold}
        weight = "continuous" if rng.random() < 0.3 and body["sigma"] > 1 else weight
    return {"family": "spliced", "threshold": threshold, "tail_weight": weight, "body": body, "tail": tail}


def truncated(rng, money):
    bounds = {"lower": money * spread(rng, 0.1, 10), "upper": money * spread(rng, 1, 1e3)}
    return family(rng, money) | dict([pick(rng, list(bounds.items()))])


def usual(rng, money):
    """As most users have them."""
    lognormal = {"family": "lognormal", "mu": math.log(money), "sigma": rng.uniform(0.4, 2.4)}
    return pick(rng, [lognormal, lognormal, {"family": "gpd", "xi": rng.uniform(0, 0.9), "beta": money}])


def severity(rng, money):
    kinds = [family] * 7 + [usual] * 5 + [truncated] * 2 + [spliced] * 2 + [rarer_family, mixture, discrete]
    return pick(rng, kinds)(rng, money)


def far_apart(rng, terms):
    """Now and then, with an attachment that is next to nothing, or a limit that is all but none."""
    factors = {"attachment": 1 / spread(rng, 30, 1e5), "limit": spread(rng, 30, 1e6)}
    return terms | {key: terms[key] * by for key, by in factors.items() if key in terms and rng.random() < FAR_APART}


def layer(rng, money, reach=100):
    found = {"attachment": money * spread(rng, 0.3, reach), "share": pick(rng, [1.0, rng.uniform(0.2, 1)])}
    limit = {"limit": found["attachment"] * spread(rng, 0.3, reach)} if rng.random() < 0.7 else {}
    return far_apart(rng, found | limit)


def terms(rng, money, reach=100):
    layers = [layer(rng, money, reach)]
    if "limit" in layers[0] and rng.random() < 0.15:
        top = layers[0]["attachment"] + layers[0]["limit"]
        layers.append({"attachment": top * pick(rng, [1, 1.5]), "limit": top, "share": rng.uniform(0.2, 1)})
    return {pick(rng, ["net_of", "ceded_to"]): layers}


def policy(rng, money, annual):
    found = layer(rng, money, 10)
    if rng.random() < 0.15:
        found["franchise"] = found["attachment"] * rng.uniform(1, 2)
    if not annual:
        return found
    size = found.get("limit", 3 * found["attachment"])
    if "limit" in found and rng.random() < 0.5:
        return found | {"reinstatements": pick(rng, [0, 1, 2, [1.0], [1.0, 0.5]])}
    both = far_apart(rng, {"attachment": size * spread(rng, 0.1, 2), "limit": size * spread(rng, 0.5, 4)})
    return found | {"annual": {key: both[key] for key in pick(rng, [["limit"], ["attachment"], list(both)])}}


def copula(rng, size, matrix=False):
    kind = pick(rng, ["gaussian_copula"] * 3 + ["t_copula"] * 2 + ["gumbel_copula"] * 2 * (not matrix))
    if kind == "gumbel_copula":
        return {"model": kind, "theta": 1 + spread(rng, 0.02, 4)}
    correlation = pick(rng, [rng.uniform(0, 0.6)] * 4 + [rng.uniform(0.6, 0.97)])
    if matrix:
        loadings = rng.normal(0.4, 0.6, (size, size + rng.integers(-1, 6) * (size > 2) + 2 * (size == 2)))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        products = loadings @ loadings.T
        correlation = np.where(np.eye(size), 1.0, (products + products.T) / 2).tolist()
    elif size > 2 and rng.random() < 0.4:
        correlation = {"by": "line", "within": correlation, "across": correlation * rng.uniform(0, 1)}
    return {"model": kind, "correlation": correlation} | ({"df": spread(rng, 1.5, 30)} if kind == "t_copula" else {})


def factor(rng):
    return {"family": pick(rng, ["gamma", "gamma", "lognormal"]), "variance": spread(rng, 1e-3, 2)}
