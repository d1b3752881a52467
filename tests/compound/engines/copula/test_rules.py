"""The rules over the factors, and what is worked out at their nodes, against closed forms and plain products."""

import math

import numpy as np
import pytest
from scipy import special

from compound.engines.copula.rules.elliptical import NormalFactors
from compound.engines.copula.rules.factors import Steps, Task
from compound.engines.copula.rules.gumbel import stable_rule
from compound.engines.copula.rules.nested import NestedFactors
from compound.engines.copula.rules.products import add_adjoints
from compound.engines.copula.rules.scales import scales
from compound.engines.copula.tables.basis import Basis
from compound.engines.copula.tables.chances import Link
from compound.engines.copula.tables.frame import Frame, as_complex
from compound.engines.copula.tables.table import Table

CELLS, LEFT_OUT = 6, 1e-11


@pytest.mark.parametrize("theta", [1 + 1e-6, 1.05, 2, 40])
def test_the_stable_rule_has_the_stable_transform(theta):
    logs, weights = stable_rule(theta, 0.2, 1e-13)
    t = np.array([1e-6, 0.01, 1, 8])
    found = -np.expm1(-np.exp(np.minimum(theta * np.log(t)[:, None] + logs, 700))) @ weights
    assert found == pytest.approx(-special.expm1(-t), rel=1e-7)


@pytest.mark.parametrize("df", [0.25, 1, 4, 300, 1e9])
def test_the_scales_mix_normals_into_a_t(df):
    values, weights, _ = np.transpose(scales(df, 0.3, 1e-15))
    tails = np.array([0.5, 0.1, 1e-3, 1e-6])
    assert special.ndtr(np.outer(special.stdtrit(df, tails), values)) @ weights == pytest.approx(tails, rel=1e-8)


@pytest.mark.parametrize("groups", [[range(CELLS)], [[0, 3], [1, 2, 4], [5]]])
def test_a_few_rows_of_K_give_the_plain_average_and_its_derivatives(groups):
    common = Link(df=4), groups, np.array([math.sqrt(0.4)])
    factors = NormalFactors(*common) if len(groups) == 1 else NestedFactors(*common, 0.5)
    basis, random = Basis(np.linspace(-8, 8, 17)), np.random.default_rng(0)
    tables = [Table(16 * cell, random.normal(0, 0.03, (160, 128))) for cell in range(CELLS)]
    task = Task(factors.link, basis, Frame(1.0, 0.0, 64), tables, None, Steps(0.3, 0.7), LEFT_OUT, 1e-6, 0, 0.9, 1e-3)
    blocks = factors.blocks(task.steps, LEFT_OUT, task.precision)

    def plain_average(tables):
        whole = 0.0
        for block in blocks:
            chances = special.ndtr(block.centres.T - block.slopes * task.scores)
            each = np.array([1 - as_complex(chances[:, own.first : own.end] @ own.values) for own in tables])
            smear = np.eye(block.size) if block.smear is None else block.smear
            whole += block.weights[0] @ (1 - np.prod([smear @ each[list(own)].prod(axis=0) for own in groups], axis=0))
        return whole

    expected = plain_average(tables)
    assert as_complex(factors.average(task).blocks[:, 0].sum(axis=0)) == pytest.approx(expected, abs=LEFT_OUT)

    adjoints = np.zeros((CELLS, basis.nodes.size, 128))
    for _, given in task.bundled(blocks):
        add_adjoints(given, groups, tables, 1.0, adjoints)
    for cell, table in enumerate(tables):  # the average is linear in each table, so doubling one gives its derivative
        doubled = [Table(own.first, own.values * (1 + (own is table))) for own in tables]
        change = (as_complex(table.values) * as_complex(adjoints[cell, table.first : table.end])).sum(axis=0)
        assert change == pytest.approx(plain_average(doubled) - expected, abs=LEFT_OUT)
