"""Each problem in Pittarello, Luini and Marchione's GEMAct. It has no law of the year net of a layer."""

import gemact
import numpy as np
import twiggy
from scipy import optimize

from compound import Lognormal
from tests.benchmarks.peers.problems import LEVEL, correlations
from tests.benchmarks.peers.tuning import REACHES, Defaults, Grids, Years, interpolated

twiggy.emitters.clear()  # gemact logs through it
RULES = ("localmoments", "massdispersal")


def _severity(cell):
    size = cell.severity
    if isinstance(size, Lognormal):
        return "lognormal", {"shape": size.sigma, "scale": np.exp(size.mu)}
    return "genpareto", {"c": size.xi, "scale": size.beta, "loc": 0}


def _parts(cell):
    frequency = gemact.Frequency(dist="poisson", par={"mu": cell.frequency.mean})
    return {"frequency": frequency, "severity": gemact.Severity(*_severity(cell))}


def _by_fft(parts, rule, nodes, **settings):
    settings = {"n_sev_discr_nodes": nodes} | settings
    return gemact.LossModel(
        **parts, aggr_loss_dist_method="fft", tilt=True, sev_discr_method=rule, n_aggr_dist_nodes=nodes, **settings
    )


def cell(model, answer):
    parts = _parts(model.cells[0])

    def run(log2, reach, rule):
        (law,) = _by_fft(parts, rule, 2**log2, sev_discr_step=reach * answer / 2**log2).dist
        return interpolated(law.nodes, law.cumprobs)

    # Its FFT has no default step, so its only method that runs without settings is simulation.
    yield Defaults(lambda: gemact.LossModel(**parts, aggr_loss_dist_method="mc", random_state=1).ppf(LEVEL))
    yield Grids(run, range(8, 23), "log2", [{"reach": reach, "rule": rule} for reach in REACHES for rule in RULES])


def premium(model, _):
    (policy,) = model.policies
    layer = gemact.Layer(cover=policy.limit, deductible=policy.attachment, n_reinst=1, reinst_percentage=1)
    parts = _parts(model.cells[0]) | {"policystructure": gemact.PolicyStructure(layers=layer)}

    def run(log2, limits, rule):
        return _by_fft(parts, rule, 2**log2, n_sev_discr_nodes=2**log2 // limits + 1).pure_premium_dist[0]

    yield Grids(run, range(8, 20), "log2", [{"limits": limits, "rule": rule} for limits in (8, 16) for rule in RULES])


def pair(model, answer):
    """By Arbenz, Embrechts and Puccetti's algorithm. Its own `ppf` fails on our numpy, so we search its cdf."""
    families, parameters = map(list, zip(*map(_severity, model.cells), strict=True))
    copula = gemact.Copula(dist="gumbel", par={"par": model.dependence.theta, "dim": 2})
    total = gemact.LossAggregation(copula, gemact.Margins(families, parameters))

    def run(iterations):
        def excess(x):
            return total.cdf(float(x), method="aep", n_iter=iterations) - LEVEL

        return optimize.newton(excess, 0.95 * answer, x1=1.05 * answer, tol=1e-7 * answer, disp=False)

    yield Grids(run, range(3, 14), "iterations", [{}])


def portfolio(model, answer):
    """Each cell by FFT, read at the copula's samples. Its own margins compare each sample with every node."""
    cells = [_parts(cell) for cell in model.cells]
    copula = gemact.Copula(dist="gaussian", par={"corr": correlations(model)})

    def run(years):
        total = np.zeros(years)
        for parts, ranks in zip(cells, copula.rvs(years, 1).T, strict=True):
            (law,) = _by_fft(parts, "localmoments", 2**12, sev_discr_step=1.31 * answer / 2**12).dist
            total += np.searchsorted(law.cumprobs, ranks) * (law.nodes[1] - law.nodes[0])
        return np.quantile(total, LEVEL)

    yield Years(run)
