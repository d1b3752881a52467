"""The expansion in a layer's limit against the lattice, on random layers: `python -m tests.benchmarks.layers [MODELS]`.

It looks for error estimates that are too small, whether or not they meet the tolerance.
"""

import sys

import numpy as np
from scipy import stats

import compound as c
from compound.engines.inversion.gross import gross_estimate, gross_figures
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch
from compound.flat.cells import losses_of

TOLERANCE = 1e-6
LEVELS = np.array([0.6, 0.99, 0.999, 0.9999])


def _between(rng, low, high):
    return float(low * (high / low) ** rng.random())


def _severity(rng):
    scale, shape = _between(rng, 1e-3, 1e7), _between(rng, 0.3, 4)
    cut = rng.choice([{}, {}, {}, {"lower": scale * _between(rng, 0.01, 1)}, {"upper": scale * _between(rng, 3, 100)}])
    narrow = c.Lognormal(np.log(scale), _between(rng, 0.003, 0.5))
    return [
        lambda: c.Lognormal(np.log(scale), rng.uniform(0.5, 3), **cut),
        lambda: c.Gamma(shape**2, scale / shape**2, **cut),
        lambda: c.Weibull(shape, scale, **cut),
        lambda: c.Lomax(shape, scale, **cut),
        lambda: c.Pareto(shape, scale),
        lambda: c.Spliced(3 * scale, 0.1, c.Lognormal(np.log(scale), 1.5), c.Pareto(shape, 3 * scale)),
        lambda: c.Mixture([0.8, 0.2], [narrow, c.Lomax(shape, 5 * scale)]),
        lambda: narrow,
        lambda: stats.beta(0.5, 3, scale=10 * scale),
    ][rng.integers(9)]()


def _frequency(rng, mean):
    most = int(mean) + 1 + int(rng.integers(20))
    return [
        lambda: c.Poisson(mean),
        lambda: c.Poisson(mean),
        lambda: c.NegativeBinomial(mean=mean, variance=mean + mean**2 / _between(rng, 0.5, 1000)),
        lambda: c.Binomial(most, mean / most),
        lambda: c.Fixed(int(mean) + 1),
        lambda: c.Poisson(mean, p0=0.3),
        lambda: c.Poisson(mean + 0.5, min_count=2),
        lambda: {"family": "discrete", "values": [0, int(mean) + 1, 2 * most], "probs": [0.5, 0.4, 0.1]},
    ][rng.integers(8)]()


def random_layer(rng):
    severity = _severity(rng)
    one_loss = c.Cell(c.Fixed(1), severity)
    reaching = rng.choice([1.0, _between(rng, 0.003, 0.9), _between(rng, 0.003, 0.9)])
    ends = c.risk(one_loss, [1 - min(reaching, 0.5), 1 - reaching * _between(rng, 0.003, 0.95)], tolerance=1e-3).VaR
    attachment = float(ends[0]) if reaching < 0.5 else 0.0
    layer = {"attachment": attachment, "limit": float(ends[1]) - attachment, "share": rng.choice([1.0, 0.35])}
    terms = {"ceded_to": [layer]}
    if attachment and rng.random() < 0.25:
        terms, reaching = {"net_of": [{**layer, "share": 1.0}]}, 1.0
    mean = _between(rng, 0.02, 30) / reaching
    if rng.random() < 0.15:
        other = c.Lomax(1.5, float(ends[1]) / 30)
        cells = c.Cell(c.Poisson(mean), severity, per_loss=terms), c.Cell(c.Poisson(2), other, per_loss=terms)
        return c.Portfolio(cells=cells)
    return c.Portfolio(cells=(c.Cell(_frequency(rng, mean), severity, per_loss=terms),))


def comparisons(model, rng):
    """Rows of a name, the expansion's value and error, and the lattice's."""
    batch, lattice = Batch(model), LatticeLaw(model, 1e-8)
    own = gross_figures(batch, LEVELS, TOLERANCE, expanded=True).at(0)
    if not (found := own.VaR_error <= 1e-3 * own.VaR).any():
        return
    own, other = own.at(found), lattice.figures(LEVELS[found])
    yield "VaR", own.VaR, own.VaR_error, other.VaR, other.VaR_error
    yield "ES", own.ES, own.ES_error, other.ES, other.ES_error
    limit = losses_of(model.cells[0]).values.max()
    x = np.sort([limit, *(max(own.VaR.max(), limit) * rng.uniform(0.3, 1, 3))])
    for name in ("sf", "stop_loss", "pdf"):
        yield name, *gross_estimate(batch, name, x, TOLERANCE, expanded=True)[0], *lattice.estimate(name, x)


def main(count=300, first=0):
    totals = {name: np.zeros(4) for name in ("VaR", "ES", "sf", "stop_loss", "pdf")}
    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        for name, value, error, other, other_error in comparisons(random_layer(rng), rng):
            kept = np.isfinite(value + error + other + other_error) & (error <= 1e-3 * value) & (value > 0)
            ratios = abs(value[kept] - other[kept]) / (error + other_error + 1e-12 * value)[kept]
            totals[name][:3] += kept.sum(), (error <= TOLERANCE * value)[kept].sum(), (ratios > 1).sum()
            totals[name][3] = ratios.max(initial=totals[name][3])
            if (ratios > 1).any():
                print(f"seed {seed}: the {name} is off by {ratios.max():.2g} times the estimates", flush=True)
    for name, (compared, met, uncovered, worst) in totals.items():
        print(f"{name}: {compared:g} values, {met:g} within 1e-6, {uncovered:g} uncovered; worst ratio {worst:.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
