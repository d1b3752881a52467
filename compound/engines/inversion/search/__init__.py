"""Moves the window and adds nodes until a quantile, or the tail at a point, meets the tolerance.

`kernel` runs `quantile` or `point` for each target. Both start from the `survey`, place the `window`, and write
`answers`.
"""

from compound.engines.inversion.search.answers import ANSWER
from compound.engines.inversion.search.kernel import solve

__all__ = ["ANSWER", "solve"]
