"""From a model to the lattice of its total. The method itself only compounds the parts that it is given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts, flat_counts
from compound.flat.losses import Losses
from compound.flat.moments import gross_mean, mean_accuracy, moments
from compound.methods.grid.annual import Net, breaks, needed
from compound.methods.grid.discretise import Discretisation, in_steps, lattice_sf, moment_shift
from compound.methods.grid.lattice import Compounded, Lattice
from compound.methods.grid.ripple import Ripple, hidden_ripple
from compound.models.dependence import CommonFactor
from compound.models.frequency import Fixed, Frequency
from compound.models.insurance import apply_terms
from compound.models.portfolio import Cell, Portfolio

_NONE = np.zeros(0)
_ONCE = flat_counts(Fixed(n=1))
# The shift in a moment is summed over at least this many nodes, so that it hardly depends on what was asked.
_MOMENT_NODES = 1 << 14
# A lattice read as it stands keeps its own step under annual terms, for up to this many nodes.
_GROSS_NODES = 1 << 15


class Part(NamedTuple):
    """A random sum, independent of the other parts."""

    counts: Counts
    #: Of one loss, as `lattice_sf` gives it.
    sf: Floats
    #: None where `counts` is a plain (a, b, 0) family that stands for several cells.
    frequency: Frequency | None = None


class Algorithm(Protocol):
    """What a `Compounder` asks of `panjer` or `fft`."""

    @property
    def name(self) -> str: ...

    def most_nodes(self) -> int:
        """The longest lattice that the method will compute."""

    def length(self, nodes: int) -> int:
        """How many nodes of each severity the method needs for that many of the total."""

    def compound(self, parts: Sequence[Part]) -> Compounded:
        """The distribution of the sum of the parts."""

    def density(self, total: "Compounder", lattice: Lattice, x: Floats) -> Floats:
        """The density of the continuous part."""


def _expected_count(cell: Cell) -> float:
    return float(mean_count(cell))


def _is_poisson(cell: Cell) -> bool:
    return counts_of(cell).poisson and counts_of(cell).values.size == 0 and cell.annual is None


def _atomic_sf(losses: Losses, step: float, size: int, discretisation: Discretisation) -> Floats:
    """As if every loss but the atoms were infinite."""
    return lattice_sf(replace(losses, pieces=()), step, size, discretisation) + max(1 - losses.probs.sum(), 0.0)


@dataclass(frozen=True, eq=False)
class Compounder:
    model: Portfolio
    method: Algorithm
    discretisation: Discretisation
    #: See `Lattice.smooth`.
    smooth: bool

    @cached_property
    def cells(self) -> list[Cell]:
        """Those that can have a loss."""
        return [cell for cell in self.model.cells if _expected_count(cell) > 0]

    @cached_property
    def groups(self) -> list[tuple[Counts, list[Cell]]]:
        """The cells without annual terms. Poisson cells form one random sum, which a gamma factor makes negative
        binomial."""
        groups = [(counts_of(cell), [cell]) for cell in self.cells if cell.annual is None and not _is_poisson(cell)]
        if pooled := [cell for cell in self.cells if _is_poisson(cell)]:
            groups.append((self._poisson(sum(map(_expected_count, pooled))), pooled))
        return groups

    @property
    def _factor_variance(self) -> float:
        return self.model.dependence.variance if isinstance(self.model.dependence, CommonFactor) else 0.0

    def _poisson(self, mean: float) -> Counts:
        if variance := self._factor_variance:
            return Counts(False, 1 / variance, variance * mean, 1.0, _NONE, _NONE)
        return Counts(True, mean, 0.0, 1.0, _NONE, _NONE)

    @cached_property
    def insured(self) -> list[tuple[Cell, "Compounder"]]:
        """The cells with annual terms, each with its total before them."""
        cells = [cell for cell in self.cells if cell.annual is not None]
        gross = [self.model.model_copy(update={"cells": (cell.model_copy(update={"annual": None}),)}) for cell in cells]
        return [(cell, replace(self, model=model)) for cell, model in zip(cells, gross, strict=True)]

    @cached_property
    def atom_values(self) -> Floats:
        """The amounts that should lie on nodes."""
        values = [losses_of(cell).values for cell in self.cells]
        for terms in (cell.annual for cell in self.cells if cell.annual is not None):
            values += [breaks(terms), apply_terms(terms, breaks(terms))]
        return np.setdiff1d(np.concatenate([_NONE, *values]), 0.0)

    @property
    def discrete(self) -> bool:
        return not any(losses_of(cell).pieces for cell in self.cells)

    @property
    def expected_count(self) -> float:
        return sum(map(_expected_count, self.cells))

    @cached_property
    def typical_loss(self) -> float:
        """Within a factor of ten or so."""
        sizes = [np.append(losses_of(cell).records(1)["typical"], losses_of(cell).values) for cell in self.cells]
        return float(np.concatenate([_NONE, *sizes]).max(initial=0.0)) or 1.0

    @cached_property
    def _plain_mean(self) -> float:
        return float(sum(gross_mean(cell)[0] for cell in self.cells if cell.annual is None))

    @cached_property
    def _mean_accuracy(self) -> float:
        return mean_accuracy(*map(losses_of, self.cells))

    @cached_property
    def chance_of_no_loss(self) -> float:
        """That the cells without annual terms have no loss above 0."""
        log = 0.0
        for counts, cells in self.groups:
            rates = [_expected_count(cell) for cell in cells]
            positive = np.average([losses_of(cell).sf(0.0) for cell in cells], weights=rates)
            log += float(counts.log_pgf(min(positive, 1.0)).real)
        return math.exp(log)

    def _shift(self, cell: Cell, step: float, size: int, order: int = 1) -> float:
        return moment_shift(losses_of(cell), step, max(size, _MOMENT_NODES), self.discretisation, order)

    def variance(self, step: float) -> float:
        """Of the lattice distribution, for a model without annual terms."""
        if math.isinf(moments(self.model).variance):
            return math.inf
        mean = variance = 0.0
        for cell in self.cells:
            first, second = (losses_of(cell).moment(k)[0] + self._shift(cell, step, 0, k) for k in (1, 2))
            count, count_variance = counts_of(cell).moments()
            mean += count * first
            variance += count * (second - first**2) + count_variance * first**2
        return max(float(variance + self._factor_variance * mean**2), 0.0)

    def severity(self, cells: Sequence[Cell], step: float, size: int, atomic: bool = False) -> Floats:
        """The lattice survival function of a loss from one of the cells."""
        function = _atomic_sf if atomic else lattice_sf
        shares = np.array([_expected_count(cell) for cell in cells])
        terms = zip(shares / shares.sum(), cells, strict=True)
        return sum(
            (p * function(losses_of(cell), step, size, self.discretisation) for p, cell in terms), np.zeros(size)
        )

    def _covering(self, x: float, step: float, nodes: int) -> Lattice:
        """A lattice that reaches x in about that many nodes or fewer, on the step or on a coarser one."""
        nodes = min(nodes if self.smooth else max(nodes, _GROSS_NODES), self.method.most_nodes() - 2)
        stride = 2.0 ** math.ceil(math.log2(max(x / step / nodes, 1.0)))
        return self.lattice(step * stride, math.ceil(x / step / stride) + 2)

    def _net(self, cell: Cell, step: float, nodes: int) -> Net:
        """This total, which is the cell's before its annual terms, after them."""
        assert cell.annual is not None
        gross = self._covering(needed(cell.annual, nodes * step), step, 2 * nodes)
        # Beyond that, only the mean needs the total, and rounding to a coarse step must not change it.
        unbiased = replace(self, discretisation="mean_preserving")
        far = {x: unbiased._covering(x, step, 2 * nodes) for x in breaks(cell.annual).tolist() if x > gross.end}
        return Net(cell.annual, gross, far)

    def _parts(self, nets: Sequence[Net], step: float, size: int, atomic: bool = False) -> list[Part]:
        """If `atomic`, compounding them gives only the total's atoms."""
        parts, way = [], self.discretisation
        for counts, cells in self.groups:
            frequency = None if _is_poisson(cells[0]) else cells[0].frequency
            parts.append(Part(counts, self.severity(cells, step, size, atomic), frequency))
        for net in nets:
            sf = _atomic_sf(net.atoms, step, size, way) if atomic else net.lattice_sf(step, size, way)
            parts.append(Part(_ONCE, sf))
        return parts or [Part(_ONCE, np.zeros(size))]

    def too_long(self, step: float, nodes: int) -> MethodError:
        reason = f"{self.method.name} needs {nodes:,} nodes at a step of {step:g}"
        return MethodError(f"{reason}, and has at most {self.method.most_nodes():,}; give a larger step")

    def lattice(self, step: float, nodes: int) -> Lattice:
        """The total's distribution on the first `nodes` multiples of the step."""
        if nodes > self.method.most_nodes():
            raise self.too_long(step, nodes)
        size, way = self.method.length(nodes), self.discretisation
        nets = [gross._net(cell, step, nodes) for cell, gross in self.insured]

        masses, noise, record, keeps_digits = self.method.compound(self._parts(nets, step, size))
        if not np.isfinite(masses[:nodes]).all():
            raise MethodError(f"{self.method.name} met a probability that is not a number at a step of {step:g}")
        plain = [cell for _, cells in self.groups for cell in cells]
        values = np.concatenate(
            [_NONE, *(losses_of(cell).values for cell in plain), *(net.atoms.values for net in nets)]
        )
        positions = in_steps(values[values < (nodes + 1) * step], step)
        if self.discrete:
            atoms = masses
        elif positions.any():
            atoms = self.method.compound(self._parts(nets, step, size, atomic=True)).masses
        else:
            atoms = np.zeros(size)
            zeros = self._parts(nets, step, 1, atomic=True)
            atoms[0] = math.exp(sum(part.counts.log_pgf(part.sf[0]).real for part in zeros))
        shift = sum(_expected_count(cell) * self._shift(cell, step, size) for cell in plain)
        moved = sum(net.shift(step, way) for net in nets)
        aligned = not (positions % 1).any() and all(net.gross.aligned for net in nets)
        ripples = [hidden_ripple(cell, step) for cell in plain if losses_of(cell).pieces or not aligned]
        mean = self._plain_mean + shift + moved + sum(net.mean for net in nets)
        return Lattice(
            step,
            masses[:nodes],
            noise[:nodes] + sum(net.noise(step) for net in nets),
            atoms[:nodes],
            aligned=aligned,
            smooth=self.smooth,
            mean=mean,
            mean_error=sum(net.mean_error for net in nets) + (self._mean_accuracy * mean if mean < math.inf else 0.0),
            bias=shift + moved + sum(net.gross.bias for net in nets),
            ripple=Ripple(*np.max([(0.0, 0.0), *ripples, *(net.gross.ripple for net in nets)], axis=0)),
            record=record,
            keeps_digits=keeps_digits,
        )
