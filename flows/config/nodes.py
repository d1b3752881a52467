"""YAML or JSON text as a tree that keeps each value's spelling and line. An alias shares its anchor's node."""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from .errors import ConfigError

#: Limits, far above real use. A few lines of aliases of aliases can stand for billions of values.
MOST_ALIASED_VALUES = 1_000_000
DEEPEST_NESTING = 50

# libyaml parses some thirty times as fast as Python does.
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_STANDARD_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
# JSON spells a character past U+FFFF as two escapes, which YAML refuses.
_ESCAPES = re.compile(r"\\\\|\\u(d[89ab]\w\w)\\u(d[c-f]\w\w)", re.IGNORECASE)
_MERGE = "<<"
_COMMA_INSIDE = re.compile(r"-?[0-9.]+,[0-9.]+")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]+)?")


@dataclass(slots=True)
class Node:
    line: int
    #: The spelling of a scalar, a list of nodes, or a dict of nodes.
    content: Any
    #: A scalar in quotes is text, whatever it looks like.
    quoted: bool = False
    #: The line of each key of a mapping.
    key_lines: dict[str, int] | None = None
    #: How many values it holds, and how deep, with aliases expanded.
    size: int = 1
    depth: int = 0


@dataclass
class _Open:
    """A list or mapping whose end has not been read."""

    start: Any
    children: list[Node] = field(default_factory=list)
    #: Its last scalar's event.
    last: Any = None
    #: Whether a space follows some comma, and a pair of entries that reads as one number, such as 1,500.
    spaced: bool = False
    grouped: str = ""


class _Composer:
    """Builds the tree without recursion, so that it can refuse any depth."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.anchors: dict[str, Node] = {}
        self.open = [_Open(None)]
        self.aliased = 0

    def error(self, line: int, reason: str) -> ConfigError:
        return ConfigError(reason, cell=self.cell(), source=f"{self.file}, line {line}")

    def cell(self) -> str | None:
        """The name of the cell that is being read, if it has been given yet."""
        match self.open:
            case [_, _Open(children=[*_, Node(content="cells")]), _, _Open(children=entries), *_]:
                pairs = zip(entries[::2], entries[1::2], strict=False)
                return next((v.content for k, v in pairs if k.content == "name" and isinstance(v.content, str)), None)
        return None

    def take(self, event: Any) -> None:
        line = event.start_mark.line + 1
        tag = getattr(event, "tag", None)
        if tag is not None and tag not in _STANDARD_TAGS:
            raise self.error(line, f"the tag {tag} is not supported; put text that starts with ! in quotes")
        if isinstance(event, yaml.ScalarEvent):
            quoted = tag.endswith(":str") if tag else bool(event.style)
            self.watch_commas(event, line)
            self.add(Node(line, event.value, quoted), event.anchor)
        elif isinstance(event, yaml.AliasEvent):
            if (node := self.anchors.get(event.anchor or "")) is None:
                raise self.error(line, f"*{event.anchor} must follow a complete value marked &{event.anchor}")
            self.count(line, node.size, node.depth)
            self.add(node, None)
        elif isinstance(event, yaml.CollectionStartEvent):
            self.count(line, 0, 1)
            self.open.append(_Open(event))
        elif isinstance(event, yaml.CollectionEndEvent):
            self.close(self.open[-1])

    def watch_commas(self, event: Any, line: int) -> None:
        """Refuse {mean: 2,5} and [1,000, 2,500], which YAML would split at every comma."""
        holder = self.open[-1]
        last, holder.last = holder.last, event
        if last is None or last.style or event.style or last.end_mark.line != event.start_mark.line:
            return
        if event.start_mark.column > last.end_mark.column + 1:
            holder.spaced = True
        elif _COMMA_INSIDE.fullmatch(pair := f"{last.value},{event.value}"):
            in_mapping = isinstance(holder.start, yaml.MappingStartEvent)
            if in_mapping or _THOUSANDS.fullmatch(pair):
                holder.grouped = pair
                holder.spaced |= in_mapping or event.value.startswith("0")
        if holder.spaced and holder.grouped:
            need = "write a number with a decimal point and no separators, and put a space after a comma between two"
            raise self.error(line, f"the comma in {holder.grouped} would split it in two; {need}")

    def count(self, line: int, aliased: int, depth: int) -> None:
        self.aliased += aliased
        if self.aliased > MOST_ALIASED_VALUES:
            raise self.error(line, f"the aliases in a config may stand for at most {MOST_ALIASED_VALUES:,} values")
        if len(self.open) - 1 + depth > DEEPEST_NESTING:
            raise self.error(line, f"a config may be nested at most {DEEPEST_NESTING} deep")

    def add(self, node: Node, anchor: str | None) -> None:
        self.open[-1].children.append(node)
        if anchor:
            self.anchors[anchor] = node

    def close(self, finished: _Open) -> None:
        children = finished.children
        node = Node(finished.start.start_mark.line + 1, children)
        node.size += sum(child.size for child in children)
        node.depth = 1 + max((child.depth for child in children), default=0)
        if isinstance(finished.start, yaml.MappingStartEvent):
            node.content, node.key_lines = self.mapping(children[::2], children[1::2])
        self.open.pop()
        self.add(node, finished.start.anchor)

    def mapping(self, keys: list[Node], values: list[Node]) -> tuple[dict[str, Node], dict[str, int]]:
        content: dict[str, Node] = {}
        lines: dict[str, int] = {}
        for key, value in zip(keys, values, strict=True):
            if not isinstance(key.content, str):
                raise self.error(key.line, "a key must be text, not a list or a mapping")
            if key.content in lines:
                first = lines[key.content]
                raise self.error(key.line, f"the key {key.content!r} is already on line {first}; give each key once")
            if key.quoted and value.content == "null" and not value.quoted:  # JSON's null is never a name
                value = Node(value.line, "")
            content[key.content], lines[key.content] = value, key.line
        if (merged := content.pop(_MERGE, None)) is not None:
            for other in merged.content if isinstance(merged.content, list) else [merged]:
                if other.key_lines is None:
                    raise self.error(lines[_MERGE], f"{_MERGE} takes a mapping, or a list of mappings")
                content, lines = other.content | content, other.key_lines | lines
        return content, lines


def _one_escape(match: re.Match[str]) -> str:
    if not match[1]:
        return match[0]
    return f"\\U{ord(bytes.fromhex(match[1] + match[2]).decode('utf-16-be')):08x}"


def parse(text: str, file: str) -> Node | None:
    """The tree of the one document in `text`, or None if there is none. `file` is for messages."""
    if text.lstrip().startswith("{"):
        text = _ESCAPES.sub(_one_escape, text)
    composer = _Composer(file)
    try:
        for event in yaml.parse(text, _PARSER):
            composer.take(event)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, composer) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(error.character)), 0)) + 1
        raise composer.error(line, f"the character U+{error.character:04X} cannot be in a config") from None
    documents = [node for node in composer.open[0].children if node.content != ""]
    if len(documents) > 1:
        raise composer.error(documents[1].line, "a second document starts here; a config is one document")
    return documents[0] if documents else None


def _syntax_error(error: Any, text: str, composer: _Composer) -> ConfigError:
    lines = text.splitlines()
    line = min(error.problem_mark.line + 1, len(lines))
    reason = f"not valid YAML or JSON: {error.problem}"
    if error.context and error.context_mark:
        reason += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    if re.match(r" *\t", lines[line - 1]):
        reason += "; indent with spaces, not tabs"
    elif any("\xa0" in near for near in lines[max(line - 2, 0) : line]):
        reason += "; there is a no-break space on this line or the one before: type a plain space in its place"
    elif any(re.search(r"(?<!:)//|/\*", near) for near in lines[max(line - 2, 0) : line]):
        reason += "; a comment starts with #"
    elif re.search(r"""(?<!["'])\*\.""", lines[line - 1]):
        reason += '; put a path that starts with * in quotes, as in "*.frequency.mean"'
    return composer.error(line, reason)
