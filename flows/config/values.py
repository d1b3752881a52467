"""From spellings to values. A name keeps its spelling, so `NO`, `007` and `1.10` can be cells or labels."""

import re
from typing import Any

from compound.errors import Place

from .nodes import Node

_WORDS = {
    **dict.fromkeys(["", "~", "null"]),
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
    ".inf": float("inf"),
    "+.inf": float("inf"),
    "-.inf": -float("inf"),
    ".nan": float("nan"),
}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_WHOLE = re.compile(rf"[-+]?{_DIGITS}")
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?")
# Longer runs of digits are beyond any float, and Python refuses the very longest as integers.
_MOST_DIGITS = 300


def is_name(place: Place) -> bool:
    """Whether the value at this place in a config is text, whatever it looks like."""
    match place:
        case ("cells", _, "name") | ("cells", _, "labels", _) | ("group_by" | "notes", _):
            return True
        case ("cells",) | ("cells", "file" | "sheet") | ("sweep", "draws", "file" | "sheet"):
            return True
        case ("dependence", "correlation", "by" | "file" | "sheet") | ("dependence", "factors", _, "name"):
            return True
        case ("cells", _, "events", "file" | "sheet") | ("policies", _, "name"):
            return True
        case ("dependence", "factors", _, "covers", _, *_) | ("policies", _, "covers", _, *_):
            return True
    return False


def scalar(spelling: str, place: Place) -> Any:
    if spelling and is_name(place):
        return spelling
    word = spelling.lower()
    if place in (("name",), ("currency",)) or (place[0] in ("dependence", "policies") and place[-1] == "covers"):
        return None if _WORDS.get(word, word) is None else spelling
    if word in _WORDS:
        return _WORDS[word]
    if len(word) <= _MOST_DIGITS and _WHOLE.fullmatch(word):
        return int(word)
    return float(word) if len(word) <= _MOST_DIGITS and _NUMBER.fullmatch(word) else spelling


def plain(node: Node, place: Place = ()) -> Any:
    """The node as dicts, lists and scalars, none of them shared."""
    if isinstance(node.content, dict):
        return {key: plain(child, (*place, key)) for key, child in node.content.items()}
    if isinstance(node.content, list):
        return [plain(child, (*place, position)) for position, child in enumerate(node.content)]
    return node.content if node.quoted else scalar(node.content, place)


def line_of(node: Node, place: Place) -> int:
    """The line of the value at `place`, or of the nearest value that holds it."""
    line = node.line
    for key in place:
        if node.key_lines is not None and key in node.content:
            line, node = node.key_lines[str(key)], node.content[key]
        elif isinstance(node.content, list) and isinstance(key, int) and key < len(node.content):
            node = node.content[key]
            line = node.line
        else:
            break
    return line
