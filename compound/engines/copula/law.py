"""The total under a copula."""

import math

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.cells.shelf import Shelf
from compound.engines.copula.joint import JointLaw
from compound.engines.copula.points import MASS, REMOTEST, Wanted, nearer_tail, read_at
from compound.engines.copula.quantile import Quantile, Search
from compound.engines.copula.refiner import Refiner
from compound.engines.copula.response import Response
from compound.engines.copula.series import PDF, SF, STOP_LOSS
from compound.flat.support import without_false_atoms
from compound.many_points import is_curve
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail

# `tail` wants a probability below the first of these only to that one's absolute error; or the second, for a whole
# curve; or the third, in the lower tail.
_REMOTE, _REMOTE_IN_A_CURVE, _LOW = 1e-4, 1e-3, 0.25
_ROWS = {"sf": SF, "cdf": SF, "stop_loss": STOP_LOSS, "pdf": PDF, "pmf": MASS}


class CopulaLaw(JointLaw):
    def __init__(self, model: Portfolio, tolerance: float, shelf: Shelf) -> None:
        super().__init__(model, tolerance)
        self.refiner = Refiner(model, tolerance, shelf, self.alone)

    def _mean_and_error(self) -> tuple[float, float]:
        mean, error = self.estimate_moment("mean")
        return float(mean[0]), float(np.nan_to_num(error[0]))

    def quantile(self, tail: float, near: Quantile | None = None) -> Quantile:
        """At the level 1 - tail. The search may start `near` that of a like model."""
        solved = self.refiner.shelf.solved(self.model) if near is None else {}
        if (key := (tail, self.tolerance)) not in solved:
            found = Search(self.refiner, tail, near).run()
            if found.at_floor:
                mean, error = self._mean_and_error()
                found = found._replace(ES=found.VaR + (mean - found.VaR) / tail, ES_error=error / tail)
            solved[key] = found
        return solved[key]

    def response(self, tail: float) -> Response:
        """Of that quantile, which must lie above the floor."""
        solved = self.refiner.shelf.solved(self.model)
        if (key := (tail, self.tolerance, Response)) not in solved:
            solved[key] = Response(self.refiner, self.quantile(tail), tail)
        return solved[key]

    def figures(self, levels: Floats) -> Figures:
        rows = np.array([self.quantile(tail)[:4] for tail in (1 - levels).tolist()]).reshape(-1, 4)
        return Figures.of("copula_sampling" if self.refiner.factors.sampled else "copula_quadrature", *rows.T)

    def tail(self, x: Floats) -> Tail:
        """To the changes that go with moving the total by the tolerance."""
        remote = _REMOTE_IN_A_CURVE if is_curve(x) else _REMOTE, _LOW

        def allowed(z: Floats, figures: Floats) -> Floats:
            sf, stop_loss, pdf, _ = abs(figures)
            rows = np.full(figures.shape, math.inf)
            rows[SF] = nearer_tail(sf, remote) + z * pdf
            rows[STOP_LOSS] = np.nan_to_num(stop_loss, posinf=0.0) + (sf + remote[0]) * z.max()
            return self.tolerance * rows

        mean, mean_error = self._mean_and_error()
        wanted = Wanted(allowed, remote, limited_mean=True)
        figures, errors, limited_mean = read_at(self.refiner, x, wanted, (mean, mean_error))
        sf, stop_loss, pdf, _ = np.maximum(figures, 0.0)
        return Tail(np.minimum(sf, 1.0), pdf, stop_loss, limited_mean, errors[SF], errors[STOP_LOSS] + mean_error)

    def estimate(self, name: str, x: Floats) -> Estimated:
        row = _ROWS[name]

        def value(figures: Floats) -> Floats:
            return 1 - figures[row] if name == "cdf" else figures[row]

        def allowed(z: Floats, figures: Floats) -> Floats:
            rows = np.full(figures.shape, math.inf)
            rows[row] = self.tolerance * abs(value(figures))
            rows[MASS, figures[MASS] == 0] = math.inf  # no work finds an atom that is not listed
            return rows

        wanted = Wanted(allowed, (_REMOTE, _LOW), atoms=True) if row == MASS else Wanted(allowed, (REMOTEST, REMOTEST))
        found = read_at(self.refiner, x, wanted, self._mean_and_error())
        return Estimated(value(found.figures), found.errors[row])

    def estimate_atoms(self, x: Floats) -> Estimated:
        return without_false_atoms(self.model, x, self.estimate("pmf", x))
