"""The compiled loop that puts one cell on a lattice, for each value of the factor."""

from compound.arrays import Floats, Integers
from compound.simd.elementary import normal_sf
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store

# A normal score is above this with a probability that no sum of doubles near 1 can hold.
_NEVER = 8.5


@kernel
def conditional_masses(
    scores: Floats,
    weights: Floats,
    bins: Integers,
    centres: Floats,
    widths: Floats,
    tilt: Floats,
    work: Floats,
    masses: Floats,
    means: Floats,
) -> None:
    """Fill a row of tilted `masses` that keep the mean, and add that mean in steps, for each centre and width.

    The cell's score is normal with that centre and width. `scores`, which rise, and `weights` are a rule for the
    average of its survival function over each of the `bins`.
    """
    for node in range(len(centres)):
        row = masses[node]
        for k in range(len(tilt)):
            row[k] = 0.0
        precision = 1.0 / widths[node]
        for first in range(0, len(scores), WIDTH):
            if (scores[first] - centres[node]) * precision > _NEVER:
                break
            store(work, 0, load(weights, first) * normal_sf((load(scores, first) - centres[node]) * precision))
            for j in range(WIDTH):
                row[bins[first + j]] += work[j]
        before, mean = 1.0, 0.0
        for k in range(len(tilt)):
            average = row[k]
            row[k] = (before - average) * tilt[k]
            before = average
            mean += average
        means[node] += mean
