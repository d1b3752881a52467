"""Runs a config, writes its report, and reads the page back as a browser would."""

import math
import warnings
from html.parser import HTMLParser

import pytest
import xarray

import flows
from flows.report import write_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source = path.read_text("utf-8")
        self.tags, self.tables, self.texts, self._open = [], {}, {}, []
        self.feed(self.source)
        assert not self._open

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag != "meta":
            self._open.append((tag, []))
        if tag == "table":
            self._rows = []
        elif tag == "tr":
            self._rows.append([])

    def handle_data(self, data):
        for _, pieces in self._open:
            pieces.append(data)

    def handle_endtag(self, tag):
        opened, pieces = self._open.pop()
        assert opened == tag
        text = " ".join("".join(pieces).split())
        self.texts.setdefault(tag, []).append(text)
        if tag in ("td", "th"):
            self._rows[-1].append(text)
        elif tag == "table":
            self.tables[self.texts["caption"][-1]] = self._rows

    @property
    def text(self):
        return self.texts["body"][0]

    @property
    def sections(self):
        return self.texts["h2"]

    @property
    def alert(self):
        return self.text.partition("Summary")[0] if ("div", {"class": "alert", "role": "alert"}) in self.tags else ""

    def table(self, start):
        """The first whose caption starts so, as {first entry: {heading: entry}}."""
        header, *rows = next(rows for caption, rows in self.tables.items() if caption.startswith(start))
        return {row[0]: dict(reversed([*zip(header, map(_number, row), strict=True)])) for row in rows}


def _number(text):
    try:
        return math.inf if text == "∞" else float(text.replace(",", "").removesuffix("%"))
    except ValueError:
        return text


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture
def page_of(tmp_path):
    def write(store):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            write_report(store, tmp_path / "page.html")
        return Page(tmp_path / "page.html")

    return write


@pytest.fixture
def reported(write_config, tmp_path, page_of):
    """The page, and the store's dataset."""

    def report(store="s.zarr", **keys):
        path = flows.run(write_config(**keys), tmp_path / "runs" / store, direct=True)
        return page_of(path), xarray.open_zarr(path, chunks=None)

    return report


@pytest.fixture
def cell():
    def make(name, mean=10, severity=None, **keys):
        severity = severity or {"family": "lognormal", "mu": 0, "sigma": 2}
        return {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": severity, **keys}

    return make
