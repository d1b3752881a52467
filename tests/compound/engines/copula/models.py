"""Short ways to write the models that the copula's tests use."""

from functools import cache
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

from compound import Cell, Fixed, Portfolio

ROOT = Path(__file__).parents[4]
COMONOTONIC = {"model": "comonotonic"}


def copula(correlation, df=None, **more):
    return {"correlation": correlation, **more} | (
        {"model": "t_copula", "df": df} if df else {"model": "gaussian_copula"}
    )


def gumbel(theta, **more):
    return {"model": "gumbel_copula", "theta": theta, **more}


def joined(cells, dependence):
    return Portfolio(cells=cells, dependence=dependence)


def one_size(value):
    return {"family": "discrete", "values": [value]}


def table(values, probs):
    return Cell(Fixed(1), {"family": "discrete", "values": values, "probs": probs})


@cache
def bank():
    return Portfolio(cells=YAML(typ="safe").load(ROOT / "configs" / "bank.yaml")["cells"]).cells


def assert_within(risk, VaR, ES, tolerance, uncertainty=0.0):
    """The figures are within their estimates of these, and the estimates meet the tolerance."""
    for found, error, expected in ((risk.VaR, risk.VaR_error, VaR), (risk.ES, risk.ES_error, ES)):
        assert (abs(found - expected) <= error + (uncertainty + 1e-14) * np.abs(expected)).all(), (
            found,
            error,
            expected,
        )
        assert (error <= tolerance * found).all()
