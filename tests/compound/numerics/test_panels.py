import numpy as np
import pytest

from compound.numerics.panels import Panels


def test_halving_finds_a_kink_and_the_error_covers_what_is_left():
    panels = Panels(lambda x: np.array([np.sqrt(abs(x - 1 / 3)), np.cos(40 * x)]), np.array([0.0, 1.0]))
    exact = [2 / 3 * ((1 / 3) ** 1.5 + (2 / 3) ** 1.5), np.sin(40) / 40]
    assert abs((panels.values * panels.weights).sum(axis=(1, 2)) - exact).min() > 1e-5
    panels.refine(lambda: panels.values, np.full(2, 1e-10))
    errors = panels.errors(panels.values).sum(axis=1)
    assert (abs((panels.values * panels.weights).sum(axis=(1, 2)) - exact) <= errors + 1e-15).all()
    assert errors.max() <= 1e-10 and (panels.stop - panels.start).sum() == pytest.approx(1)


def test_noise_ends_at_the_limit_and_is_reported():
    panels = Panels(lambda x: np.random.default_rng(0).random(x.size), np.array([0.0, 1.0]))
    assert panels.halve(lambda: panels.errors(panels.values) > 1e-12, most=100).sum() == panels.start.size == 64
