"""What each package is asked for, and the right answers."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special

import compound
from compound import Cell, Fixed, Lognormal, Poisson, Portfolio

LEVEL = 0.999
DATA = Path(__file__).parents[2] / "data"


class Problem(NamedTuple):
    name: str
    #: Selects the function of this name in each package's module.
    kind: str
    model: Portfolio
    answer: float


def correlations(model):
    return np.where(np.eye(len(model.cells)), 1.0, model.dependence.correlation)


def _recorded(name):
    (row,) = (row for row in json.loads((DATA / "reference.json").read_text()) if row["name"] == name)
    assert row["level"] == LEVEL
    return Problem(name, "cell", Portfolio.from_dict(row["model"]), row["VaR"])


def _gumbel_quantile(first, second, theta):
    """By quadrature over the first loss's normal score, of the second's conditional cdf."""

    def joint(score, total):
        rest = total - np.exp(first.mu + first.sigma * score)
        a, b = -special.log_ndtr([score, (np.log(rest) - second.mu) / second.sigma])
        both = (a**theta + b**theta) ** (1 / theta)
        return np.exp(a - both - score**2 / 2) * (a / both) ** (theta - 1) / np.sqrt(2 * np.pi)

    def excess(total):
        top = (np.log(total) - first.mu) / first.sigma
        return (
            integrate.quad(joint, -9, top, (total,), points=top - np.logspace(-5, 0, 6), epsabs=1e-14, epsrel=1e-13)[0]
            - LEVEL
        )

    return optimize.brentq(excess, 10, 1e4)


def problems():
    for name in ("poisson(100)-lognormal(0,2)", "poisson(10000)-lognormal(0,2)", "poisson(10)-gpd(0.9,1)"):
        yield _recorded(name)

    # The layer is exhausted in one year of 120. Given the numbers of losses in it and above it, the net year is a sum
    # of independent parts. The answers are from FFTs of those at steps of 1/4, 1/8 and 1/16, extrapolated: to 1e-10.
    layer = {"name": "layer", "attachment": 50, "limit": 100, "reinstatements": [1]}
    insured = Portfolio([Cell(Poisson(20), Lognormal(0, 2))], policies=[layer])
    name = "100 xs 50 with one reinstatement at 100%, on poisson(20)-lognormal(0,2)"
    yield Problem(f"the premium of {name}", "premium", insured, 19.798294782)
    yield Problem(f"net of {name}", "net", insured, 2427.7730206)

    # Gumbel's copula has a closed form, which suits the peers' methods best.
    sizes = Lognormal(0, 2), Lognormal(1, 1)
    pair = Portfolio([Cell(Fixed(1), size) for size in sizes], {"model": "gumbel_copula", "theta": 1.5})
    yield Problem("two lognormal losses under a Gumbel copula of 1.5", "pair", pair, _gumbel_quantile(*sizes, 1.5))

    # The peers can only simulate this, to 1%. So ours serves as the answer, and theirs check it.
    cells = [Cell(Poisson(5 * (k + 1)), Lognormal(2 - k / 4, 2 - k / 10)) for k in range(8)]
    joined = Portfolio(cells, {"model": "gaussian_copula", "correlation": 0.3})
    answer = compound.risk(joined, [LEVEL], tolerance=1e-7).VaR[0]
    yield Problem("eight poisson-lognormal cells under a Gaussian copula of 0.3", "portfolio", joined, answer)
