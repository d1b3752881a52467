"""Many cells under a t copula with one correlation: nodes that crowd where the total passes through the window.

Given the factors, many cells make the total nearly certain. Its survival function is then near 0 or 1 outside a short
range of the factor, the passage, which lies elsewhere at each of the t's scales. Only there do all the cells count
together and need a short step. Elsewhere a step that is sure for one cell will do. So the trapezoid rule runs over

    v(y) = y / far_step + crowd * asinh((y - centre) / width).

It converges whatever the centre and the width are: bad ones only show as a larger error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.elliptical import NormalFactors, sure_step
from compound.engines.copula.rules.factors import Steps, Task
from compound.engines.copula.rules.scales import Scale, scales
from compound.engines.copula.tables.frame import window
from compound.numerics.thresholds import SAME_ATOM
from compound.simd.elementary import normal_sf
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, total

# The passage ends where the total's mean is this multiple of the point of interest. It starts at a share of the
# window's low end, since the filter spreads a jump, but not below the last share of its own end.
_END, _START, _LEAST_START = 1.45, 0.6, 0.15
# The filter blurs a certain total by about so much of the frame's scale, over the series' nodes.
_BLUR = 0.5
# A crowd is at least so many deviations of the factor wide.
_LEAST_WIDTH = 6.0
# An improbable passage needs fewer digits. Its nodes go as this power of those, down to this share of the most.
_EASING, _EASIEST = 0.6, 0.15
# Far from a crowd the normal density itself limits the step, as if the factor had this deviation.
_FAR = 0.7
_HALVINGS, _NEWTON_STEPS = 14, 8


@kernel
def _centres_at(scores: Floats, means: Floats, slopes: Floats, reach: float, targets: Floats, out: Floats) -> None:
    """For each slope and target, the centre of K, within `reach` of 0, at which the table of `means` gives it."""
    for row in range(slopes.size):
        for column in range(targets.size):
            centre, move = 0.0, reach
            for _ in range(_HALVINGS):
                mean, move = splat(0.0), move / 2
                for k in range(0, scores.size, WIDTH):
                    mean += load(means, k) * normal_sf(slopes[row] * load(scores, k) - centre)
                centre += move if total(mean) < targets[column] else -move
            out[row, column] = centre


def _whole_values(far_step: float, centre: float, width: float, crowd: float, radius: float) -> range:
    """Those that v takes within the radius."""
    low, high = (round((y - centre) / far_step + crowd * math.asinh((y - centre) / width)) for y in (-radius, radius))
    return range(low, high + 1)


def _crowded_rule(far_step: float, centre: float, width: float, crowd: float, radius: float) -> tuple[Floats, Floats]:
    """Nodes at whole values of v, and their weights under the normal density."""
    v, spread = np.array(_whole_values(far_step, centre, width, crowd, radius), dtype=float), width / far_step
    # With y = centre + width sinh(angle), v is convex in the angle's size, so Newton's method descends to it.
    angle = np.sign(v) * np.minimum(np.arcsinh(abs(v) / spread), abs(v) / crowd)
    for _ in range(_NEWTON_STEPS):
        slope = spread * np.cosh(angle) + crowd
        angle -= (spread * np.sinh(angle) + crowd * angle - v) / slope
    y = centre + width * np.sinh(angle)
    return y, width * np.cosh(angle) / slope * np.exp(-(y**2) / 2) / math.sqrt(2 * math.pi)


class Outline(NamedTuple):
    """What a rule needs to know of a total to find its passage. Amounts are in the frame's scale."""

    #: The t's scores at the basis's nodes, and the table of the total's capped mean there.
    scores: Floats
    means: Floats
    #: The means at which the passage starts and ends.
    ends: Floats
    blur: float
    tail: float

    @classmethod
    def of(cls, task: Task) -> "Outline":
        frame, means = task.frame, task.mean_tables().sum(axis=0)
        end = _END * task.aim
        ends = np.array([max(_START * window(frame.nodes)[0], _LEAST_START * end), end])
        # No filter blurs the atoms that are listed.
        sharp = task.sums is not None and task.sums.values.max() > frame.shift * (1 + SAME_ATOM)
        return cls(task.scores, means, ends, 0.0 if sharp else _BLUR / frame.nodes, task.tail)


@dataclass(frozen=True, eq=False)
class CrowdedFactor(NormalFactors):
    """A step along the factor is in its deviations: given every score in a crowd, and given one away from it."""

    outline: Outline | None = None

    def first_steps(self, precision: float) -> Steps:
        return super().first_steps(precision)._replace(along=sure_step(1.0, precision))

    def sure_error(self, step: float) -> float:
        return math.inf

    def focused(self, task: Task) -> "CrowdedFactor":
        return replace(self, outline=Outline.of(task))

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        if self.outline is None:
            return super().node_count(steps._replace(along=steps.along * self.deviation), left_out, precision, samples)
        crowds = self._crowds(self.outline, scales(self.link.df, steps.across, left_out), steps.along, left_out)
        return sum(len(_whole_values(*crowd)) for crowd in crowds)

    def _passages(self, outline: Outline, values: Floats, radius: float) -> Floats:
        """The factor at the start and at the end of the passage, for each of these scales."""
        loading, found = float(self.loadings[0]), np.empty((values.size, 2))
        own = math.sqrt(1 - loading**2)
        _centres_at(outline.scores, outline.means, values / own, 2 * radius * loading / own, outline.ends, found)
        return found.T * own / loading

    def rules(self, across: Sequence[Scale], step: float, left_out: float) -> list[tuple[Floats, Floats]]:
        if self.outline is None:
            return super().rules(across, step * self.deviation, left_out)
        return [_crowded_rule(*crowd) for crowd in self._crowds(self.outline, across, step, left_out)]

    def _crowds(self, outline: Outline, across: Sequence[Scale], step: float, left_out: float) -> list[list[float]]:
        """The arguments of `_crowded_rule` at each scale."""
        (values, weights, radii), deviation = np.array(across).T, self.deviation

        def digits(probabilities: Floats) -> Floats:
            """The share of the tail's digits that so much probability needs."""
            return np.clip(np.log(probabilities / left_out + 1e-300) / math.log(outline.tail / left_out), 0.0, 1.0)

        start, end = self._passages(outline, values, radii.max())
        centres, widths = (start + end) / 2, np.maximum((end - start) / 2, _LEAST_WIDTH * deviation)
        likeliest = np.maximum(abs(centres) - widths / 2, 0.0)
        ease = np.maximum(digits(weights * np.exp(-(likeliest**2) / 2)) ** _EASING, _EASIEST)
        near = step * np.hypot(deviation, outline.blur * (end - start) / np.ptp(outline.ends)) / ease
        # A sure step goes as 1 over the root of the digits.
        far = step * np.minimum(np.sqrt((1 - self.loadings**2) / np.maximum(digits(weights), _EASIEST)), _FAR)
        crowds = widths * np.maximum(1 / near - 1 / far, 1e-9)
        return np.transpose([far, centres, widths, crowds, radii]).tolist()
