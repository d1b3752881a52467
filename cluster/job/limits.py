"""The largest job that is taken. Each is far above real use, and turns a slip of the keyboard into a quick refusal."""

from compound.errors import ModelError, Place

CELLS = 100_000
LEVELS = 1_000
CDF_POINTS = 100_000
GRID_DIMENSIONS = 16
#: Grid points times draws.
POINTS = 100_000_000
#: Drawn parameters that have a correlation.
CORRELATED = 2_000
#: Numbers in the store, about 800 GB before compression.
NUMBERS = 100_000_000_000
#: Numbers for one point, which one task may have to hold.
NUMBERS_A_POINT = 200_000_000


def within(count: int, limit: int, what: str, place: Place = ()) -> None:
    if count > limit:
        size = f"{count:,}" if count < 10**18 else "more than 1e18"
        raise ModelError(f"has {size} {what}, and the limit is {limit:,}", place)
