import json

import pytest

from compound import ModelError
from flows.config import load

NOTES = ["Agreed in <b>March</b> & since.", "Warning: it rests on 12 losses\nand <script>no</script> more"]


def test_notes_reach_the_store_and_the_report_as_text_and_move_no_figure(reported, cell):
    plain_page, plain = reported("plain.zarr", cells=[cell("a")])
    page, noted = reported("noted.zarr", cells=[cell("a")], notes=NOTES)
    assert json.loads(noted.attrs["config"])["notes"] == NOTES
    assert noted.equals(plain)
    assert page.sections[:2] == ["Summary", "Notes"]
    assert {line for note in NOTES for line in note.split("\n")} <= set(page.texts["p"])
    assert not {"b", "script"} & {tag for tag, _ in page.tags}
    assert "Notes" not in plain_page.sections
    assert "notes" not in json.loads(plain.attrs["config"])


@pytest.mark.parametrize("notes", ["one text", [{"a": "b"}]])
def test_notes_are_a_list_of_texts(cell, notes):
    with pytest.raises(ModelError, match="notes"):
        load({"cells": [cell("a")], "notes": notes})
