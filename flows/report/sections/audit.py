"""What an auditor asks for: how each figure was computed, how well, by which software, and every figure itself."""

import json
import math
from collections.abc import Iterator

import numpy as np

from cluster.job.points import blocks, tile
from cluster.job.variables import RISK

from ...summary.cube import Cube
from ...summary.layout import Row, relative_error
from ...terminal import counted
from ..blocks import Block, Facts, Table, Text, moment
from ..columns import heading, sampling_errors, sampling_headings, with_error
from ..reading import Reading
from ..wording import described

#: Figures that are held at once, and how many such slabs are read.
_SLAB, _MOST_SLABS = 250_000, 40
_MOST_LEVELS = 5
#: What each name in a store means.
METHODS = {
    "not_computed": "These figures failed",
    "inversion": "Numerical inversion of the loss's transform",
    "lattice": "The distribution on a lattice of losses",
    "panjer": "Panjer's recursion",
    "fft": "The fast Fourier transform",
    "dni": "Direct numerical integration of the characteristic function",
    "wavelet": "A wavelet expansion",
    "contour": "Halperin's contour integral",
    "contour_series": "Halperin's series",
    "monte_carlo": "Simulation; the error is half of an interval at the method's confidence, by default 95%",
    "normal": "An approximation, from two moments",
    "translated_gamma": "An approximation, from three moments",
    "single_loss": "An approximation, from the largest loss",
    "single_loss_corrected": "An approximation, from the largest loss and a correction",
    "comonotonic": "The sum of the cells' figures",
    "copula_quadrature": "Integration over the copula",
    "copula_sampling": "Integration over the copula, in part by sampling; the error is half of a 99.9% interval",
    "annual_inversion": "Inversion of the transform, jointly with what the policies' annual terms pay",
    "annual_sampling": "The same, with the years' insured losses sampled",
}


def _tally(cube: Cube) -> tuple[dict[int, np.ndarray], dict[int, int]]:
    """By each method's flag, the largest relative errors of VaR and ES, and the count of figures."""
    shape = cube.arrays["VaR"].shape
    slabs = list(blocks(shape, tile(shape, _SLAB)))
    worst: dict[int, np.ndarray] = {}
    counts: dict[int, int] = {}
    for slab in slabs[:: math.ceil(len(slabs) / _MOST_SLABS)]:
        flags = cube.read("method", slab).ravel()
        figures, errors = np.array([cube.read(name, slab).ravel() for name in RISK]).reshape(2, 2, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.where(np.isinf(figures), np.nan, np.where(errors == 0, 0.0, errors / abs(figures)))
        for flag in np.unique(flags).tolist():
            worst[flag] = np.fmax(worst.get(flag, np.nan), np.fmax.reduce(relative[:, flags == flag], axis=1))
            counts[flag] = counts.get(flag, 0) + int(np.count_nonzero(flags == flag))
    return worst, counts


def methods(run: Reading) -> Iterator[Block]:
    cube = run.cube
    tolerance = cube.config.get("tolerance")
    yield Text(
        f"The method asked for was {described(cube.config['method'])}, with "
        + ("its default tolerance. " if tolerance is None else f"a relative tolerance of {tolerance:g}. ")
        + "Errors are each method's estimates of its own numerical error, and n/a where it has none. They do not "
        "cover the choice of model or of its parameters."
    )
    worst, counts = _tally(cube)
    rows: list[Row] = [
        [name := cube.methods[flag], METHODS.get(name, ""), f"{counts[flag]:,}"]
        + [relative_error((float(error), 1.0)) for error in worst[flag]]
        for flag in sorted(counts)
    ]
    seen, size = sum(counts.values()), cube.arrays["VaR"].size
    which = "every cell, level and point" if seen == size else f"a sample of {seen:,} of the {size:,} figures"
    header = ["Method", "What it is", "Figures", "Error of VaR", "Error of ES"]
    yield Table(f"The largest relative errors, over {which}", header, rows, words=2)


def provenance(cube: Cube) -> Iterator[Block]:
    attributes = cube.attributes
    status = cube.status
    if status != "running":
        failed, missed = (attributes.get(f"{kind}_points", 0) for kind in ("failed", "missed"))
        status += f": of {counted(cube.points, 'point')}, {failed:,} failed and {missed:,} missed the tolerance"
    yield Facts(
        {
            "Store": cube.location.url,
            "Begun": moment(attributes["created"]),
            "Status": status,
            "SHA-256 of the inputs": attributes["config_hash"],
            "Versions": ", ".join(f"{name} {number}" for name, number in json.loads(attributes["versions"]).items()),
            "Store format": str(attributes["format_version"]),
        }
    )


def all_figures(run: Reading) -> Iterator[Block]:
    levels = sorted(run.cube.levels, reverse=True)
    if len(levels) > _MOST_LEVELS:
        yield Text(f"These are the {_MOST_LEVELS} highest of {len(levels):,} levels. The store has them all.")
    for level in levels[:_MOST_LEVELS]:
        cells, keys = run.rows("cells", level), [run.VaR, run.ES]
        names = ["cell"] if run.cube.draws else ["cell", "method"]
        *rows, total = (
            [
                *(cell[name] for name in names),
                cell[run.expected_loss],
                *with_error(cell, keys),
                *sampling_errors(run, cell),
            ]
            for cell in cells
        )
        header = [*map(heading, [*names, run.expected_loss, *keys]), "Relative error", *sampling_headings(run)]
        yield Table(run.caption("Every cell", level), header, rows, [total], words=len(names))
        for title, name, found, key in (
            ("Every group", "group", run.rows("groups", level), "group_{}"),
            ("Every contribution", "cell", cells[:-1], "{}_contribution"),
        ):
            if key.format("VaR") in run.cube.arrays:
                keys = [key.format(measure) + run.mean for measure in ("VaR", "ES")]
                rows = [[row[name], *with_error(row, keys)] for row in found]
                yield Table(run.caption(title, level), [*map(heading, [name, *keys]), "Relative error"], rows)
