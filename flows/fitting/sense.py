"""Signs that the rows are not what the fit took them for. Each is a warning that names the option which mends it."""

from collections.abc import Iterator

import numpy as np

from compound.arrays import Floats

from ..tables import Table
from ..terminal import counted
from .columns import Columns, headers, listed
from .columns.contents import Content, counts_up
from .events import Events

#: So many losses at one amount are no coincidence: at the largest or at their limits, and elsewhere.
_AT_A_CAP, _REPEATS = 3, 5
#: An amount among the largest tenth is a cap for some if it holds this share of the losses that reach it.
_CAPPED_SHARE = 0.25
#: An amount is a fixed one if it has this share of a cell's losses. It takes the second share of them to matter.
_FIXED_SHARE, _MATERIAL = 0.02, 0.1
#: Amounts that rise with the date through so many rows are a running total.
_RISING = 20
#: A column headed just "Event" with more rows than this for each value holds kinds of events.
_MOST_BOOKINGS = 10


def table_doubts(table: Table, columns: Columns, events: Events) -> Iterator[str]:
    """Of events as they were read."""
    if counts_up(events.amounts):
        yield (
            f"the amounts in {columns.amount!r} count up from {events.amounts.min():.12g}, as the numbers of rows do; "
            f"if they are not the losses, name those with {table.spell('amount', 'COLUMN')}"
        )
    elif events.first is not None and _rise_with(events.amounts, events.first):
        yield f"the amounts in {columns.amount!r} rise with every date; check that they are not a running total"
    if not columns.event:
        yield from _repeated_events(table, columns, events)
    for header, content in columns.unused.items():
        if headers.holds(header, headers.CURRENCIES) and not content.numeric:
            if len(found := sorted(set(table.text(header, strict=False)) - {""})) > 1:
                yield f"column {header!r} holds {listed(found[:5])}, but the amounts were not converted"
        elif content.numeric and not content.blank and headers.as_amount(header) == headers.Amount.NOT:
            yield from _unused_terms(table, columns, header, content)


def _rise_with(amounts: Floats, days: np.ndarray) -> bool:
    order = slice(None) if days[0] <= days[-1] else slice(None, None, -1)
    rising = (np.diff(amounts[order]) > 0).all() and (days[order][1:] >= days[order][:-1]).all()
    return len(amounts) >= _RISING and bool(rising) and days[0] != days[-1]


def _repeated_events(table: Table, columns: Columns, events: Events) -> Iterator[str]:
    for header, content in columns.unused.items():
        money = content.numeric and headers.as_amount(header) != headers.Amount.NOT and not content.coded
        if headers.names_event(header) and not money:
            # By their hashes, which take a tenth of the memory.
            hashes = np.fromiter(map(hash, table.columns[header]), np.int64)[table.columns[header] != ""]
            least = 1 if headers.holds(header, headers.IDENTIFIERS) else len(hashes) / _MOST_BOOKINGS
            if least < (distinct := len(hashes) - _repeats(hashes)) < len(hashes):
                yield (
                    f"rows repeat an event: column {header!r} has {distinct:,} different values in "
                    f"{counted(len(hashes), 'row')}, yet each row was counted as a loss; "
                    f"{table.spell('event', header)} adds up the rows of each"
                )
                return
    if events.first is not None and events.stop is not None and (events.stop - events.first).astype(int).max() == 1:
        repeats = _repeats(events.first.astype(int) * len(events.cells) + events.codes + 1j * events.amounts)
        if repeats >= max(_REPEATS, _MATERIAL * len(events.amounts)):
            yield (
                f"{counted(repeats, 'row')} repeat the date and the amount of another, yet each was counted as a loss; "
                f"delete any copies, or add up the bookings of each event with {table.spell('event', 'COLUMN')}"
            )


def _repeats(keys: np.ndarray) -> int:
    """How many equal an earlier one. A complex number serves as a pair of keys."""
    return int(np.count_nonzero(np.diff(np.sort(keys)) == 0))


def _unused_terms(table: Table, columns: Columns, header: str, content: Content) -> Iterator[str]:
    amounts = Content(table, columns.amount).numbers
    if not columns.recovery and headers.holds(header, headers.RECOVERIES):
        yield f"the recoveries in {header!r} were not subtracted; {table.spell('recovery', header)} does that"
    if not columns.censored_at and headers.holds(header, headers.LIMITS) and (amounts == content.numbers).any():
        option = table.spell("censored_at", header)
        yield f"some amounts equal their limit in {header!r}, but none was taken as censored; {option} does that"
    thresholds = headers.holds(header, headers.THRESHOLDS) and not (amounts < content.numbers).any()
    if not columns.truncated_at and thresholds and np.nanmax(content.numbers) > np.nanmin(amounts):
        option = table.spell("truncated_at", header)
        yield f"the thresholds in {header!r} were not used; if smaller losses went unrecorded, give {option}"


def amount_doubts(table: Table, events: Events) -> Iterator[str]:
    """Of one cell's amounts, in the prices of their own day."""
    exact = events.amounts if events.limits is None else events.amounts[events.amounts < events.limits]
    values, counts = np.unique(exact, return_counts=True)
    reaching = np.cumsum(counts[::-1])[::-1]
    if len(exact) == len(events.amounts):
        piled = (counts >= np.maximum(_REPEATS, _CAPPED_SHARE * reaching)) & (reaching <= 0.1 * len(exact))
        piled[-1] = counts[-1] >= _AT_A_CAP
        if caps := [j for j in np.flatnonzero(piled).tolist() if float(f"{values[j]:.3g}") == values[j]]:
            yield (
                f"{counts[caps[-1]]:,} of the largest losses are exactly {values[caps[-1]]:,.12g}, which looks like a "
                f"limit, but none is marked as censored; that understates the tail, so give each row's limit with "
                f"{table.spell('censored_at', 'COLUMN')}"
            )
    fixed = np.flatnonzero(counts >= max(_REPEATS, _FIXED_SHARE * len(exact)))
    if fixed.size and (share := counts[fixed].sum() / len(events.amounts)) >= _MATERIAL:
        commonest = fixed[np.argsort(-counts[fixed], kind="stable")]
        shown = ", ".join(f"{values[j]:.12g} ({counts[j]:,} times)" for j in commonest[:3])
        more = f" and {len(fixed) - 3} more" * (len(fixed) > 3)
        yield (
            f"amounts repeat: {shown}{more} make up {share:.0%} of the losses, which no continuous family can match; "
            "look for fixed sums, standard reserves or rounding"
        )
