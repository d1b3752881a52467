"""What to suggest for a name or a number that is not written as a config needs it."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

#: Our names, each with what contracts, textbooks and other programs call the same thing.
_ALSO_CALLED = {
    "annual": "aggregate aggregate_limit aggregate_deductible annual_limit",
    "attachment": "deductible excess priority retention",
    "correlation": "rho",
    "dependence": "copula",
    "df": "degrees_of_freedom dof nu",
    "loc": "location threshold",
    "mean": "lam lambda rate",
    "mu": "meanlog",
    "once_in": "return_period years",
    "policies": "insurance reinsurance treaties",
    "sigma": "sdlog",
    "t_copula": "student student_t t",
}


def meant(given: str, known: Sequence[str]) -> str | None:
    """The known name for which this is another word, or else one that is spelt nearly alike."""
    word = given.lower()
    same = [name for name in known if word in _ALSO_CALLED.get(name, "").split()]
    return next(iter(same or difflib.get_close_matches(word, known, n=1)), None)


def number_hint(value: Any) -> str:
    """How to write what was given in place of a number, as the end of a message; or nothing."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if re.fullmatch(r"-?[0-9]+(\.[0-9]+)? ?%", text):
        return f"; write {float(text[:-1]) / 100:.12g}"
    if text in ("unlimited", "none"):
        return "; if there is none, leave the key out"
    if re.fullmatch(r"\D{0,4}[0-9][0-9.,' ]*\D{0,10}", text):
        return "; write it without units or separators, as in 2500000 or 2.5e6"
    return ""


def percent_hint(value: float) -> str:
    """The same for a fraction that may have been written in per cent."""
    return f"; for {value:g}% write {value / 100:.12g}" if 1 < value < 100 else ""
