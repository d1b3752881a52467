"""A cell from an event loss table, against sums over its events."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import fft, stats

import compound
from compound import Cell, Portfolio

#: The ranges of the deviation and of the exposure, as multiples of the mean.
KINDS = {
    "usual": ((0.3, 1.5), (5, 50)),
    "far from its exposure": ((0.1, 9), (100, 1e9)),
    "often at its exposure": ((0.6, 0.95), (2, 3)),
    "narrow": ((0.001, 0.05), (2, 30)),
}
ATTACHMENT, LIMIT = 2e6, 5e7


def events(kind, count):
    """One in five is gamma, and one in seven fixed."""
    rng, (spread, room), order = np.random.default_rng(1), KINDS[kind], np.arange(count)
    mean = rng.lognormal(14, 1.5, count)
    sd, exposure = (mean * np.exp(rng.uniform(*np.log(ends), count)) for ends in (spread, room))
    rate = rng.dirichlet(np.ones(count)) * 3
    return pd.DataFrame({"rate": rate, "mean": mean, "sd": sd * (order % 7 > 0), "exposure": exposure}).mask(
        np.outer(order % 5 == 0, [False, False, False, True])
    )


def by_event(table, x):
    """Each event's P(X > x) and E max(X - x, 0), summed at their rates."""
    sf, excess = np.zeros(x.size), np.zeros(x.size)
    for rate, mean, sd, exposure in table.itertuples(index=False):
        if sd == 0:
            above = weighted = x < mean
        elif np.isnan(exposure):
            above, weighted = (stats.gamma.sf(x, (mean / sd) ** 2 + j, scale=sd**2 / mean) for j in (0, 1))
        else:
            a = (mean / sd) ** 2 * (1 - mean / exposure) - mean / exposure
            above, weighted = (stats.beta.sf(x / exposure, a + j, a * (exposure / mean - 1)) for j in (0, 1))
        sf, excess = sf + rate * above, excess + rate * (mean * weighted - x * above)
    return sf, excess


@pytest.mark.parametrize("count", [8, 200])
@pytest.mark.parametrize("kind", KINDS)
def test_the_severity_is_the_events_mixture(kind, count):
    table = events(kind, count)
    cell, x = Cell(events=table), np.geomspace(1e-3, table["mean"].max() * 0.999, 300)
    assert cell.frequency.mean == pytest.approx(3)
    # A beta that is far from its exposure is taken for a gamma, which differs by up to 1e-7 times its deviations.
    assert 3 * cell.severity.sf(x) == pytest.approx(by_event(table, x)[0], rel=1e-6 if "far" in kind else 1e-8)
    assert compound.moments(cell).mean == pytest.approx(table["rate"] @ table["mean"], rel=1e-8)


def test_a_layer_against_an_fft_of_the_events_themselves():
    table, cells = events("usual", 60), 2048
    step = LIMIT / cells
    layer = -np.diff(by_event(table, ATTACHMENT + step * np.arange(cells + 1))[1]) / step
    rates = np.append(0, -np.diff(layer, append=0))
    masses = fft.irfft(np.exp(fft.rfft(rates, 16 * cells) - rates.sum()))
    risk = compound.risk(Cell(events=table, per_loss={"ceded_to": [{"attachment": ATTACHMENT, "limit": LIMIT}]}))
    stop_loss = masses @ np.maximum(step * np.arange(masses.size) - risk.VaR[0], 0)
    assert risk.VaR[0] == pytest.approx(step * np.argmax(np.cumsum(masses) >= 0.999), abs=step)
    assert risk.ES[0] == pytest.approx(risk.VaR[0] + stop_loss / 0.001, rel=1e-6)


def test_simulation_draws_the_events_and_agrees():
    cell, levels = Cell(events=events("usual", 200)), [0.5, 0.99]
    exact, drawn = compound.risk(cell, levels), compound.risk(cell, levels, "monte_carlo", 0.1, samples=200_000)
    assert (abs(drawn.VaR - exact.VaR) < 2 * drawn.VaR_error).all()
    assert (abs(drawn.ES - exact.ES) < 2 * drawn.ES_error).all()


def test_the_frequency_scales_every_rate():
    table = events("usual", 60)
    table = table[table["sd"] > 0]
    cell, doubled = Cell(events=table), Cell(events=table.assign(rate=2 * table["rate"]))
    swept = compound.risk(cell, parameters={"frequency.mean": [2 * cell.frequency.mean]})
    assert swept.ES[0] == pytest.approx(compound.risk(doubled).ES, rel=1e-6)
    assert compound.sensitivities(cell).names == ("cell.frequency.mean",)
    model = Portfolio([cell])
    assert Portfolio.from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))


GOOD = {"rate": [1, 2], "mean": [5, 6]}
BAD = [
    ({"events": {"rate": [1]}}, "events.mean: is required"),
    ({"events": GOOD | {"sd": [1]}}, "events.sd: must have 2 entries"),
    ({"events": GOOD | {"std": [1, 1]}}, "did you mean 'sd'"),
    ({"events": GOOD | {"rate": [1, -2]}}, "events.rate[1]: must be 0 or more, not -2"),
    ({"events": GOOD | {"rate": [0, 0]}}, "above 0 for some event"),
    ({"events": GOOD | {"mean": [1, None]}}, "events.mean[1]: must be 0 or more, not nan"),
    ({"events": GOOD | {"exposure": [5, 5]}}, "events.exposure[1]: is the greatest loss"),
    ({"events": GOOD | {"sd": [5, 1], "exposure": [10, 10]}}, "events.sd[0]: must be below sqrt"),
    ({"events": GOOD, "frequency": compound.Poisson(1)}, "leave those out"),
]


@pytest.mark.parametrize(("fields", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_events(fields, message):
    with pytest.raises(compound.ModelError, match=re.escape(message)):
        Cell(**fields)
