from tests.compatibility.surface import FILE, surface


def test_nothing_becomes_public_or_goes_by_accident():
    """If the change is meant, run `python -m tests.compatibility.surface`, and describe it in the manual."""
    listed, found = set(FILE.read_text().splitlines()), set(surface())
    assert {"new": found - listed, "gone": listed - found} == {"new": set(), "gone": set()}
