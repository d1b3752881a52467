"""The atoms of a total under annual terms.

They come from years in which every loss adds an atom to N. Each treaty's R is then an atom too, or else falls where
chi is flat. A year is kept as a row: N, each treaty's atoms of R, and how many losses it has of each kind that adds a
density to an R. Rows too unlikely or too many to list stay in the series.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Floats
from compound.engines.insured.book import Book, Source, nothing_of
from compound.engines.insured.generating import log_pgf
from compound.engines.insured.states import CERTAIN, States
from compound.engines.insured.treaty import Treaty
from compound.flat.factor import factor_rule, multiplied
from compound.flat.losses import Piece
from compound.numerics.thresholds import SAME_ATOM

# Rows below this probability are dropped. The limits are for a list, for a sum of two lists, and for a source's count.
_UNLIKELY = 1e-17
_MOST_ROWS, _MOST_PAIRS, _MOST_LOSSES = 50_000, 4_000_000, 4096
# Combinations of losses that add a density to one R, each of which needs a convolution.
_MOST_SPREAD = 1000
# Pairs of rows for one source, over all its numbers of losses.
_MOST_WORK = 10_000_000
# The depth of the rule over a factor, and the nodes on which densities are added up.
_DEPTH, _NODES = 3, 8192


class Atoms(NamedTuple):
    """In rising order. Those at the cap stand for all beyond it."""

    values: Floats
    probs: Floats
    #: With axes (row, atom): the differences of the states' rows of weights, and then that of a rougher lattice.
    differences: Floats
    #: The probability of the years that may be atoms, but were not listed.
    missing: float = math.inf


NO_ATOMS = Atoms(np.zeros(0), np.zeros(0), np.zeros((0, 0)))


class _Kind(NamedTuple):
    """Losses that add a density to one treaty's R: each piece's share, its range, and what a loss is less than r."""

    treaty: int
    pieces: list[tuple[float, Piece, float, float, float]]

    def mass(self, r: Floats | float) -> Floats:
        """The probability of such a loss that adds at most r."""
        return sum(  # type: ignore[return-value]
            share * (piece.sf(np.array([low])) - piece.sf(np.clip(np.atleast_1d(r) + shift, low, high)))
            for share, piece, low, high, shift in self.pieces
        )


class _Years(NamedTuple):
    rows: Floats
    #: With axes (row, node of a factor or state).
    probs: Floats


class _Single(NamedTuple):
    """A kind of loss that adds an atom to N."""

    n: float
    #: Its atom of R; or 0, with its position among the kinds that add a density.
    r: float
    kind: int | None
    prob: float


def _merged(rows: Floats, probs: Floats, caps: Floats) -> _Years:
    """With equal rows joined, the likeliest first. Once N is at its cap, nothing else tells years apart."""
    rows = np.where(rows[:, :1] >= caps[0], caps * (np.arange(caps.size) == 0), np.minimum(rows, caps))
    keys = np.rint(rows / (caps * SAME_ATOM / 100))
    order = np.lexsort(keys.T)
    firsts = np.flatnonzero(np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1)))[: len(rows)]
    rows, probs = rows[order[firsts]], np.add.reduceat(probs[order], firsts) if len(rows) else probs
    likeliest = np.argsort(-probs.max(axis=1))[: min(_MOST_ROWS, (probs.max(axis=1) > _UNLIKELY).sum())]
    return _Years(rows[likeliest], probs[likeliest])


def _added(one: _Years, other: _Years, caps: Floats) -> _Years:
    """Rows come likeliest first, so the pairs that are left out are the least likely."""
    sizes, most = [years.probs.max(axis=1) for years in (one, other)], _MOST_PAIRS // max(one.probs.shape[1], 1)
    least = _UNLIKELY
    while (counts := np.searchsorted(-sizes[1], -least / sizes[0])).sum() > most:
        least *= 10
    left = np.repeat(np.arange(counts.size), counts)
    right = np.arange(left.size) - (np.cumsum(counts) - counts)[left]
    return _merged(one.rows[left] + other.rows[right], one.probs[left] * other.probs[right], caps)


def _singles(source: Source, kinds: list[_Kind]) -> list[_Single]:
    """Those of a source. Any that add a density to R are appended to `kinds`."""
    treaty = next(iter(source.treaties), None)
    found: list[_Single] = []
    spread: dict[float, _Kind] = {}
    for share, part in source.parts:
        layer = nothing_of(part.kept) if treaty is None else part.layers[treaty]
        for n, r, prob in zip(part.at_atoms(part.kept), part.at_atoms(layer), part.losses.probs, strict=True):
            found.append(_Single(n, r, None, share * prob))
        for (start, stop, base, slope), (_, _, first, rises) in zip(part.kept, layer, strict=True):
            for piece in part.losses.pieces if slope == 0 else ():
                if rises and treaty is not None:
                    kind = spread.setdefault(float(base), _Kind(treaty, []))
                    kind.pieces.append((share, piece, float(start), float(stop), float(start - first)))
                else:
                    prob = -np.diff(piece.sf(np.array([start, stop])))[0]
                    found.append(_Single(float(base), float(first), None, share * prob))
    for n, kind in spread.items():
        if (prob := kind.mass(math.inf)[0]) > 0:
            found.append(_Single(n, 0.0, len(kinds), prob))
            kinds.append(kind)
    return found


def _compounded(source: Source, one: _Years, multipliers: Floats | None, states: States, caps: Floats) -> _Years:
    """The years of a source in which every loss is one of these. Those that add nothing need not be counted."""
    idle = ~one.rows.any(axis=1)
    none, some = one.probs[idle].sum(), one.probs[~idle].sum()
    counts = source.counts if multipliers is None else multiplied(source.counts, multipliers[:, None])
    mean, variance = (np.max(moment) for moment in counts.moments())
    # The circle needs a point for every count that can occur. If those are too many, only 0 is listed.
    size = int(some * (mean + 12 * math.sqrt(variance)) + 40 * (1 + some * max(np.max(counts.odds), 0.0)))
    size = max(size, int(counts.values.max(initial=0)) + 1)
    circle = np.exp(-2j * np.pi * np.arange(size) / size)[None] if size <= _MOST_LOSSES else np.zeros((1, 1), complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        g = np.asarray(1 - none - some * circle, complex)
        pgf = states.pgf([(source, g)], slice(None))[:, 0] if states.moves(source) else np.exp(log_pgf(counts, g))
        chances = np.nan_to_num(fft.ifft(pgf).real.T)
    one, power = _Years(one.rows[~idle], one.probs[~idle] / (some or 1)), _Years(0 * caps[None], np.ones((1, 1)))
    parts, work = [(power.rows, chances[:1])], 0
    for n in range(1, np.flatnonzero(chances.max(axis=1) > 100 * _UNLIKELY).max(initial=0) + 1):
        if (work := work + len(power.rows) * max(len(one.rows), chances.shape[1])) > _MOST_WORK:
            break
        power = _added(power, one, caps)
        parts.append((power.rows, power.probs * chances[n]))
    return _merged(np.vstack([rows for rows, _ in parts]), np.vstack([probs for _, probs in parts]), caps)


def _below(kinds: list[_Kind], counts: Floats, room: Floats, nodes: int) -> Floats:
    """For each row, the chance that so many losses of each kind add at most `room`. The last loss is exact."""
    step, found = max(room.max(), 1e-300) / nodes, np.zeros(room.size)
    r, whole = step * np.arange(nodes + 1), [kind.mass(math.inf) for kind in kinds]
    size = fft.next_fast_len(2 * nodes + 2, real=True)
    spectra = [
        fft.rfft(np.diff(kind.mass(r + step / 2), prepend=0.0) / mass, size)
        for kind, mass in zip(kinds, whole, strict=True)
    ]
    laws = {(0,) * len(kinds): np.ones(1)}

    @cache
    def last_loss(j: int, room: float) -> Floats:
        return kinds[j].mass(np.maximum(room - r, 0.0)) / whole[j]

    for row, own in enumerate(counts.astype(int).tolist()):
        path = [j for j, count in enumerate(own) for _ in range(count)]
        key, law = [0] * len(kinds), np.ones(1)
        for j in path[:-1]:
            key[j] += 1
            if tuple(key) not in laws:
                laws[tuple(key)] = fft.irfft(fft.rfft(law, size) * spectra[j], size)[: nodes + 1]
            law = laws[tuple(key)]
        found[row] = law @ last_loss(path[-1], room[row])[: law.size]
    return found


def _settled(years: _Years, t: int, treaty: Treaty, kinds: list[_Kind], caps: Floats) -> _Years:
    """With the treaty's chi added to N. The last column of `probs` is for a rougher lattice."""
    rows, first = years.rows.copy(), caps.size - len(kinds)
    own = [first + j for j, kind in enumerate(kinds) if kind.treaty == t]
    r, counts = rows[:, 1 + t].copy(), rows[:, own]
    rows[:, [1 + t, *own]] = 0.0
    exact, shift = ~counts.any(axis=1), np.arange(caps.size) == 0
    parts = [(rows[exact] + np.outer(treaty.chi(r[exact]), shift), years.probs[exact])]
    spread = np.flatnonzero(~exact)

    def below(end: float) -> Floats | float:
        if end in (0, math.inf):
            return float(end > 0)
        rows, position = np.unique(np.column_stack([counts, end - r])[spread], axis=0, return_inverse=True)
        arguments = [kinds[j - first] for j in own], rows[:, :-1], np.maximum(rows[:, -1], 0.0)
        fine, rough = (_below(*arguments, nodes) for nodes in (_NODES, _NODES // 2))
        return np.transpose([fine] * (years.probs.shape[1] - 1) + [rough])[position.ravel()]

    for low, high, level, slope in zip(
        treaty.knots, [*treaty.knots[1:], math.inf], treaty.levels, treaty.slopes, strict=True
    ):
        if slope == 0 and level < caps[0] and spread.size:
            parts.append((rows[spread] + level * shift, years.probs[spread] * (below(high) - below(low))))
    return _merged(np.vstack([rows for rows, _ in parts]), np.vstack([probs for _, probs in parts]), caps)


def _one_loss(source: Source, singles: list[_Single], first_kind: int, caps: Floats) -> _Years:
    """As a year of its own. The columns that count the kinds start at `first_kind`."""
    rows = np.zeros((len(singles), caps.size))
    for row, single in zip(rows, singles, strict=True):
        row[0], row[[1 + t for t in source.treaties]] = single.n, single.r
        if single.kind is not None:
            row[first_kind + single.kind] = 1
    return _merged(rows, np.array([single.prob for single in singles]).reshape(-1, 1), caps)


def _all_years(book: Book, losses: list[_Years], states: States, caps: Floats) -> _Years:
    """From one loss of each source. The columns of `probs` are the average over the states, then that plus each row."""
    averages = states.weights[0] + np.vstack([0 * states.weights[:1], states.weights[1:]])
    total = _Years(0 * caps[None], np.ones((1, len(averages))))
    for k in dict.fromkeys(source.factor for source in book.sources):
        multipliers, weights = (None, states.weights[0]) if k is None else factor_rule(book.factors[k], _DEPTH)
        years = _Years(0 * caps[None], weights[None])
        for source, one in zip(book.sources, losses, strict=True):
            if source.factor == k:
                years = _added(years, _compounded(source, one, multipliers, states, caps), caps)
        shares = (averages / np.maximum(states.weights[0], 1e-300)).T if k is None else np.ones((weights.size, 1))
        total = _added(total, _merged(years.rows, years.probs @ shares, caps), caps)
    return total


def _affordable(years: _Years, kinds: list[_Kind]) -> _Years:
    """Those with the likeliest combinations of losses that add a density to each R."""
    for t in {kind.treaty for kind in kinds}:
        counts = years.rows[:, -len(kinds) :][:, [kind.treaty == t for kind in kinds]]
        _, firsts, position = np.unique(counts, axis=0, return_index=True, return_inverse=True)
        kept = firsts[position.ravel()] <= np.sort(firsts)[:_MOST_SPREAD].max(initial=0)
        years = _Years(years.rows[kept], years.probs[kept])
    return years


def _chance_of_only(book: Book, singles: list[list[_Single]], states: States) -> float:
    """That a year has no loss but of these kinds."""
    others = [np.array([[1 - sum(single.prob for single in own)]], complex) for own in singles]
    with np.errstate(divide="ignore", invalid="ignore"):
        in_states = states.transforms(list(zip(book.sources, others, strict=True)), [], book.factors, _DEPTH)
        return float(np.nan_to_num(states.weights[0] @ in_states[:, 0].real))


def listed_atoms(book: Book, cap: float, states: States = CERTAIN) -> Atoms:
    """Those up to `cap`, for a book without overlaps. Only a copula needs `states`."""
    kinds: list[_Kind] = []
    singles = [_singles(source, kinds) for source in book.sources]
    tops = [(float(own.inverse(cap)) if own.slopes[-1] else own.knots[-1]) or cap for own in book.treaties]
    caps = np.array([cap, *tops, *[_MOST_LOSSES] * len(kinds)], dtype=float)
    losses = [_one_loss(*pair, 1 + len(tops), caps) for pair in zip(book.sources, singles, strict=True)]
    years = _affordable(_all_years(book, losses, states, caps), kinds)
    missing = _chance_of_only(book, singles, states) - years.probs[:, 0].sum()
    years = _Years(years.rows, np.hstack([years.probs, years.probs[:, :1]]))
    for t, treaty in enumerate(book.treaties):
        years = _settled(years, t, treaty, kinds, caps)
    order = np.argsort(years.rows[:, 0])
    probs = years.probs[order].T
    return Atoms(years.rows[order, 0], probs[0], probs[1:] - probs[0], max(missing, 0.0))
