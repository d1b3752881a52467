"""What correlated pairs add to a product of transforms, to first order in each pair.

For normal variables with correlation r, E f(X) g(Y) is the sum over n of r^n E f^(n) E g^(n) / n! (Mehler 1866).
"""

import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.copula.rules.blocks import Block
from compound.engines.copula.rules.factors import Task
from compound.engines.copula.tables.frame import as_complex

_FEWEST_ORDERS, _MOST_ORDERS = 4, 20
# The series stops where the largest correlation's power is this share of the precision.
_LAST_SHARE = 0.1


def orders_for(correlations: Floats, precision: float) -> int:
    """How many terms the series needs; 0 if it converges too slowly to be of use."""
    largest = float(abs(correlations).max())
    orders = math.ceil(math.log(_LAST_SHARE * precision) / math.log(min(max(largest, 1e-9), 1 - 1e-9)))
    return max(orders, _FEWEST_ORDERS) if orders <= _MOST_ORDERS else 0


def pair_terms(task: Task, block: Block, inverses: Complexes, correlations: Floats, orders: int) -> Complexes:
    """The sum over the pairs, relative to the product, and its last term; each with axes (node, frequency).

    `inverses` are 1 over each cell's transform at each node, and `correlations` has 0 on its diagonal.
    """
    tables = task.tables
    arguments = [
        centres[:, None] - slope * task.scores[table.first : table.end]
        for centres, slope, table in zip(block.centres, block.slopes, tables, strict=True)
    ]
    arguments = [np.clip(z, -40.0, 40.0) for z in arguments]
    # The n-th derivative of K over the square root of n!, up to a sign, by the Hermite functions' recurrence.
    now = [np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) for z in arguments]
    before = [np.zeros_like(z) for z in arguments]
    whole, slopes = np.zeros_like(inverses[0]), np.empty_like(inverses)
    for n in range(1, orders + 1):
        for j, (z, table) in enumerate(zip(arguments, tables, strict=True)):
            slopes[j] = as_complex(now[j] @ table.values)
            before[j], now[j] = now[j], (z * now[j] - (n - 1) / math.sqrt(n) * before[j]) / math.sqrt(n + 1)
        slopes *= inverses
        partners = (correlations**n @ slopes.reshape(len(slopes), -1).view(float)).view(complex)
        term = np.einsum("jmk,jmk->mk", slopes, partners.reshape(slopes.shape)) / 2
        whole += term
    return np.array([whole, term])
