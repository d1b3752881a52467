"""The method `panjer`."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from compound.arrays import Floats
from compound.flat.cells import losses_of, mean_count
from compound.methods.grid.compounder import Compounder, Part
from compound.methods.grid.discretise import masses_of
from compound.methods.grid.lattice import Compounded, Lattice
from compound.methods.grid.method import LatticeMethod
from compound.methods.panjer.convolution import convolve, is_direct
from compound.methods.panjer.recursion import a_and_b, keeps_digits, random_sum, rounding_error


class Panjer(LatticeMethod):
    """Panjer's recursion on losses rounded to a step. Its cost grows as the square of the number of nodes."""

    _tag = ("name", "panjer")
    default_tolerance = 1e-4
    _most_refined = 200_000

    def most_nodes(self) -> int:
        return 1 << 21

    def compound(self, parts: Sequence[Part]) -> Compounded:
        masses = reduce(convolve, map(random_sum, parts))
        noise = np.full(masses.size, sum(rounding_error(part.counts, masses.size) for part in parts))
        positive = all(map(keeps_digits, parts)) and (len(parts) == 1 or is_direct(masses.size))
        return Compounded(masses, noise, keeps_digits=positive)

    def density(self, total: Compounder, lattice: Lattice, x: Floats) -> Floats:
        """Shevchenko's (48), h(z) = p_1 f(z) + the integral of (a + b y / z) f(y) h(z - y), where it holds.

        Integrating f against the nodes' weights turns that Volterra equation into the recursion, so the lattice is
        its solution inside the integral. The first term, which carries the jumps of f, is exact at each z.
        """
        if total.insured or len(total.groups) != 1:
            return lattice.pdf(x)
        [(counts, cells)] = total.groups
        if counts.values.any() or not counts.gain or counts.odds == -1 or any(losses_of(c).values.size for c in cells):
            return lattice.pdf(x)
        a, b = a_and_b(counts)
        severity = masses_of(total.severity(cells, lattice.step, lattice.masses.size))
        sized = severity * np.arange(severity.size)

        def integral(n: int) -> float:
            others = lattice.continuous[n::-1] / lattice.step
            return float(a * (severity[: n + 1] @ others) + b / n * (sized[: n + 1] @ others)) if n else 0.0

        below, above, offset = lattice.between(x)
        several = (1 - offset) * [integral(n) for n in below] + offset * [integral(n) for n in above]
        rates = [mean_count(cell) for cell in cells]
        single = np.average([losses_of(cell).pdf(x) for cell in cells], axis=0, weights=rates)
        alone = float(counts.pmf(1))  # it may be 0 where f is infinite
        return np.where(x > lattice.end, 0.0, several) + (alone * single if alone else 0.0)
