"""Each problem in Mildenhall's `aggregate`. Parsing its language is left out of the times."""

import aggregate
import numpy as np
from aggregate.copula import Copula
from aggregate.iman_conover import ic_rank, ic_reorder

from compound import Lognormal
from tests.benchmarks.peers.problems import LEVEL, correlations
from tests.benchmarks.peers.tuning import REACHES, Defaults, Grids, Years, interpolated


def _severity(cell):
    size = cell.severity
    if isinstance(size, Lognormal):
        return f"sev {np.exp(size.mu)} * lognorm {size.sigma}"
    return f"sev {size.beta} * genpareto {size.xi}"


def _built(cell, terms=""):
    return aggregate.build(f"agg Cell {cell.frequency.mean} claims {_severity(cell)} {terms} poisson", update=False)


def _solve(built, log2, step, padding, normalize=False):
    """`update` would first size a grid of its own, which can take longer than the solve."""
    built.sev_density_gross = None  # or under a layer it keeps that of its last grid
    built.update_work(step * np.arange(2**log2), padding=padding, normalize=normalize)


def cell(model, answer):
    built = _built(model.cells[0])

    def defaults():
        built.update()
        return built.q(LEVEL)

    def run(log2, reach, padding):
        _solve(built, log2, reach * answer / 2**log2, padding)
        return interpolated(built.xs, np.cumsum(built.agg_density))

    yield Defaults(defaults)
    yield Grids(run, range(8, 23), "log2", [{"reach": r, "padding": p} for r in REACHES for p in (0, 1, 2)])


def premium(model, _):
    """From the law of the layer's sum, on a grid that has the limit on a node."""
    (policy,) = model.policies
    limit, size = policy.limit, model.cells[0]
    built = aggregate.build(
        f"agg Layer {size.frequency.mean * size.severity.sf(policy.attachment)} claims "
        f"{limit} xs {policy.attachment} {_severity(size)} poisson",
        update=False,
    )

    def run(log2, limits):
        _solve(built, log2, limits * limit / 2**log2, 0, normalize=True)
        once, twice = (np.minimum(built.xs, k * limit) @ built.agg_density for k in (1, 2))
        return twice / (1 + once / limit)

    yield Grids(run, range(6, 20), "log2", [{"limits": 8}, {"limits": 16}])


def net(model, answer):
    """From the joint law of the net and the ceded sums, by its FFT in two dimensions."""
    (policy,) = model.policies
    built = _built(model.cells[0], f"occurrence net of {policy.limit} xs {policy.attachment}")

    def run(log2, finer):
        step = policy.limit / 2**log2
        sizes = [int(np.ceil(np.log2(end / step))) for end in (answer, 8 * policy.limit)]
        _solve(built, sizes[0] + finer, step / 2**finer, 1)
        grid = {"bs": step, "log2_x": sizes[0], "log2_y": sizes[1], "total_log2": sum(sizes)}
        joint = built.occ_bivariate(("net", "ceded"), **grid).bivariate
        total = joint.pushforward(lambda kept, ceded: kept + np.maximum(ceded - 2 * policy.limit, 0), bs=step)
        return interpolated(total.x, np.cumsum(total.p))

    yield Grids(run, range(2, 8), "log2 of the steps in the limit", [{"finer": 0}, {"finer": 4}])


def pair(model, answer):
    """From its copula's masses on a square. Its `bivariate` would also compound them, which takes seconds."""
    copula = Copula("gumbel", 1 - 1 / model.dependence.theta)
    sizes = [
        aggregate.Severity("lognorm", sev_a=cell.severity.sigma, sev_scale=np.exp(cell.severity.mu))
        for cell in model.cells
    ]

    def run(log2):
        at, step = np.arange(2**log2), REACHES[0] * answer / 2**log2
        masses = copula.rectangle_pmf(*(size.cdf(step * (at + 0.5)) for size in sizes))
        return interpolated(step * at, np.cumsum(np.bincount(np.add.outer(at, at).ravel(), masses.ravel())[: at.size]))

    yield Grids(run, range(6, 13), "log2 of each side", [{}])


def portfolio(model, answer):
    """Each cell by FFT, sampled, and shuffled by Iman and Conover's method. numpy's scores are quicker than its own."""
    cells = [_built(cell) for cell in model.cells]

    def run(years):
        random, columns = np.random.default_rng(1), []
        for built in cells:
            _solve(built, 14, 1.31 * answer / 2**14, 1)
            at = np.searchsorted(np.cumsum(built.agg_density), np.sort(random.random(years)))
            columns.append(at * built.bs)
        scores = random.multivariate_normal(np.zeros(len(cells)), correlations(model), years)
        return np.quantile(ic_reorder(ic_rank(scores), np.column_stack(columns)).sum(axis=1), LEVEL)

    yield Years(run)
