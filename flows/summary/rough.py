"""Notes for the tables that show no errors, on the figures that have fewer digits than they show."""

from collections.abc import Mapping, Sequence

from .layout import amount
from .records import Record

# A figure is rough if its error is above this share of it, and shows in a share of the total that is given to 0.01%.
_ROUGH, _SHOWN = 0.01, 5e-5


def _rough(row: Record, kind: str, whose: str, unit: float, total: Record) -> list[str]:
    """Means over draws have no error to judge by."""
    return [
        f"{name} {whose} may be off by {amount(error, 2)}"
        for name in ("VaR", "ES")
        if (error := row.get(f"{name}_{kind}_error", 0.0))
        and error > _ROUGH * abs(row[f"{name}_{kind}"])
        and error * unit > _SHOWN * total[name]
    ]


def rough_sensitivities(shown: Sequence[Record], rises: Mapping[str, float], total: Record) -> str:
    each = (_rough(row, "sensitivity", f"in {row['parameter']}", rises[row["parameter"]], total) for row in shown)
    found = [part for own in each for part in own]
    return f"Some derivatives are rough: {'; '.join(found)}." if found else ""


def rough_contributions(cells: Sequence[Record], total: Record) -> str:
    """The least exact of them stands for all, since a sample may leave every one rough."""
    rough = [row for row in cells if _rough(row, "contribution", "", 1.0, total)]
    if not rough:
        return ""
    worst = max(rough, key=lambda row: row["VaR_contribution_error"] + row["ES_contribution_error"])
    example = "; ".join(_rough(worst, "contribution", f"of {worst['cell']}", 1.0, total))
    return f"The contributions of {len(rough)} of {len(cells)} cells are rough. At worst, {example}."
