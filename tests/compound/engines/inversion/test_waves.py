import numpy as np
import pytest

from compound import Cell, Exponential, Poisson, Portfolio
from compound.engines.inversion.spectra import log_transforms
from compound.engines.inversion.workspace import CAP, DAMPING, SKETCH, workspace
from compound.flat.program import pack


@pytest.mark.parametrize("nodes", [64, 128, 4096])
@pytest.mark.parametrize("least", [0.07, 0.5, 1.3])
def test_every_wave_of_a_shifted_exponential_loss(nodes, least):
    """One loss a year has the log transform -g, and the survival function is exp(-(u - least) / mean) up to the cap."""
    mean, one, logs = 0.4, np.ones(1), np.empty((1, 2, nodes))
    program = pack(Portfolio([Cell(Poisson(1), Exponential(mean, lower=least))]), 1)
    room = workspace(), np.zeros(1, SKETCH), logs, np.empty((1, 2)), np.empty((1, 0, 2, nodes))
    log_transforms(program, one, 0 * one, 1e-3 * one, 1e-9, *room)
    s = DAMPING + 1j * np.pi * np.arange(nodes)
    g = 1 - np.exp(-s * least) * (1 + s / (s + 1 / mean) * np.expm1(-(s + 1 / mean) * (CAP - least)))
    assert abs(logs[0, 0] + 1j * logs[0, 1] + g).max() < 1e-11
