"""Writing for people: results go to standard output, and everything else to standard error.

Nothing here reads markup, and control characters are spelt out, so a name from a file is only ever text.
"""

import io
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence

# Control codes, and the marks that reverse the direction of text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_GAP = 2
_SUFFIXES = {"tn": 1e12, "bn": 1e9, "m": 1e6, "k": 1e3}


def debugging() -> bool:
    return os.environ.get("COMPOUND_DEBUG", "0") not in ("", "0")


def tidy_output() -> None:
    """Keep libraries' logs off the terminal, give warnings in plain words, and let any name be printed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if debugging():
        return
    # Prefect's server still gets a flow's logs.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
    logging.getLogger("distributed.client").addFilter(lambda _: False)  # Dask sets this one's level itself
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")


def printable(text: object) -> str:
    """One line that cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say(text: str = "") -> None:
    """Print a result."""
    print(*map(printable, text.split("\n")), sep="\n", flush=True)


def note(text: str) -> None:
    """Print progress, a warning or an error."""
    print(*map(printable, text.split("\n")), sep="\n", file=sys.stderr, flush=True)


def amount(value: float, digits: int = 7) -> str:
    """A figure with thousands separators, all its whole units, and at least `digits` significant digits.

    >>> amount(7597447.9), amount(5853.0599), amount(0.0), amount(float("nan"))
    ('7,597,448', '5,853.060', '0', 'n/a')
    """
    if not math.isfinite(value) or value == 0:
        return "n/a" if math.isnan(value) else f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e18:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def tick(value: float, _: object = None, digits: int = 6) -> str:
    """An amount on a chart, as in 250m. Matplotlib passes its position too."""
    for suffix, multiple in _SUFFIXES.items():
        if multiple <= abs(value) < 1e15:
            return f"{value / multiple:.{digits}g}{suffix}"
    return f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    title: str = "",
    footer: Iterable[Sequence[str]] = (),
    left: Iterable[int] = (0,),
) -> None:
    """Print a table at its full width, whatever the terminal's, so that no number is ever cut or folded.

    Columns align right, except those whose positions are in `left`. The rows of `footer` follow a rule.
    """
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    head, body, foot = ([[printable(entry) for entry in row] for row in part] for part in ([header], rows, footer))
    widths = [max(map(cell_len, column)) for column in zip(*head, *body, *foot, strict=True)]
    left = set(left)

    def line(row: Sequence[str]) -> str:
        padding = (" " * (width - cell_len(entry)) for entry, width in zip(row, widths, strict=True))
        entries = (
            entry + pad if j in left else pad + entry for j, (entry, pad) in enumerate(zip(row, padding, strict=True))
        )
        return (" " * _GAP).join(entries).rstrip()

    rule = "-" * (sum(widths) + _GAP * (len(widths) - 1))
    console = Console(soft_wrap=True)
    if title:
        console.print(Text(printable(title), style="bold"))
    say("\n".join([line(head[0]), rule, *map(line, body), *([rule, *map(line, foot)] if foot else [])]))
