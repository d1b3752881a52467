"""What a column's fields say that it holds, judged by a sample of them."""

import math
from functools import cached_property

import numpy as np

from compound.arrays import Floats

from ...tables import Table
from ...tables.dates import span_of
from ...tables.numbers import readings

#: The sample has this many of the first rows, and as many spread over the rest.
_SAMPLE = 200
#: With fewer numbers no pattern in them means anything.
_TELLING = 8
#: Whole numbers up to this, such as grades, months and ages, may be codes.
_SMALL = 100
#: Whole numbers whose greatest is within this factor of their least are years, dates or serial numbers.
_NARROW = 1.25
#: Two measures of the same losses have at least this correlation of ranks.
_RELATED = 0.4
_NEARLY_ALL = 0.9
#: Numbers are dates if nearly all read as dates, and their middle nine tenths lie within so many years.
_LONGEST_YEARS = 100


class Content:
    def __init__(self, table: Table, header: str) -> None:
        spread = np.linspace(0, len(table) - 1, _SAMPLE).astype(int)
        self.fields = table.columns[header][np.union1d(np.arange(min(len(table), _SAMPLE)), spread)].tolist()
        self.filled = sum(field != "" for field in self.fields)

    @cached_property
    def numbers(self) -> Floats:
        """Under the decimal mark that reads the most. NaN where a field is no number."""
        point, comma = np.array([readings(field)[:2] for field in self.fields]).T
        return comma if np.isnan(comma).sum() < np.isnan(point).sum() else point

    @cached_property
    def _known(self) -> Floats:
        return self.numbers[np.isfinite(self.numbers)]

    @cached_property
    def spans(self) -> np.ndarray:
        """Each field's first day and the day after its last, under the order of day and month that reads the most."""
        orders = (
            np.array([span_of(field, order) for field in self.fields], "datetime64[D]") for order in ("dmy", "mdy")
        )
        return min(orders, key=lambda spans: np.isnat(spans).sum())

    @cached_property
    def _days(self) -> np.ndarray:
        return self.spans[~np.isnat(self.spans[:, 0])]

    @property
    def numeric(self) -> bool:
        return 2 * int(np.count_nonzero(~np.isnan(self.numbers))) > self.filled

    @property
    def dated(self) -> bool:
        """Nearly any number of up to five digits could be a year or a spreadsheet's day, so numbers must lie close."""
        if not self.numeric:
            return 2 * len(self._days) > self.filled
        if len(self._days) < _NEARLY_ALL * np.count_nonzero(~np.isnan(self.numbers)):
            return False
        low, high = np.quantile(self._days[:, 0].astype(int), [0.05, 0.95], method="nearest")
        return bool(high - low < 366 * _LONGEST_YEARS) or self.small

    @property
    def days_a_date(self) -> float:
        """1 for days, and 365 or so for years."""
        return float(np.median(np.diff(self._days).astype(int)))

    @property
    def constant(self) -> bool:
        return self.filled > 1 and len(np.unique(self._days[:, 0])) == 1

    @property
    def small(self) -> bool:
        """Too small to be calendar years."""
        return self.numeric and bool(np.median(self._known) < 1000)

    @property
    def blank(self) -> bool:
        return not self._known.any()

    @property
    def counter(self) -> bool:
        return counts_up(self.numbers[:_SAMPLE])

    @property
    def coded(self) -> bool:
        """Whether the numbers are more like grades, years or serial numbers than like losses."""
        values = self._known
        if len(values) < _TELLING or (values != values.round()).any():
            return False
        low, high, distinct = values.min(), values.max(), len(np.unique(values))
        one_length = low > 0 and distinct >= 2 * _TELLING and int(math.log10(low)) == int(math.log10(high)) >= 5
        return bool(np.abs(values).max() <= _SMALL or (low > 0 and high <= _NARROW * low) or one_length)

    @property
    def monotone(self) -> bool:
        steps = np.diff(self._known)
        return len(steps) >= _TELLING and bool((steps > 0).all() or (steps < 0).all())

    def totals(self, other: "Content") -> bool:
        """Whether this is a running total of the other column, downwards or upwards, which may start afresh."""
        steps, added = np.abs(np.diff(self.numbers[:_SAMPLE])), np.abs(other.numbers[:_SAMPLE])
        shares = (np.isclose(steps, part, rtol=1e-3, atol=0) & (part > 0) for part in (added[1:], added[:-1]))
        return len(steps) >= _TELLING and any(share.mean() > 0.5 for share in shares)

    def moves_with(self, other: "Content") -> bool:
        """Whether the two may be measures of one thing: their ranks are correlated, or too few to tell."""
        both = np.isfinite(self.numbers) & np.isfinite(other.numbers)
        if both.sum() < 2 * _TELLING:
            return True
        ranks = [np.unique(np.abs(content.numbers[both]), return_inverse=True)[1] for content in (self, other)]
        return all(rank.any() for rank in ranks) and float(abs(np.corrcoef(ranks).min())) > _RELATED

    def exceeds(self, other: "Content") -> bool:
        """Whether this may be the whole of which the other is a part: it moves with it, and is seldom smaller."""
        return self.moves_with(other) and bool(np.mean(self.numbers < other.numbers) < 1 - _NEARLY_ALL)

    def lies_within(self, other: "Content") -> bool:
        """Whether each of these dates falls in the other column's, as days do in their years."""
        (first, stop), (outer_first, outer_stop) = self.spans.T, other.spans.T
        return self.filled >= other.filled and not ((first < outer_first) | (stop > outer_stop)).any()


Contents = dict[str, Content]


def counts_up(numbers: Floats) -> bool:
    """Whether these are the numbers of rows: whole, different, and mostly next to one another in value."""
    values = np.sort(numbers[np.isfinite(numbers)])
    if len(values) < _TELLING or (values != values.round()).any():
        return False
    steps = np.diff(values)
    return bool((steps == 1).mean() > 0.5 and (steps == 0).mean() < 0.1)
