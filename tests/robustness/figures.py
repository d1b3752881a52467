"""Each figure that the product gives of a total: how it is asked for, what it promises, and how it is checked."""

import math
from operator import methodcaller

import numpy as np

import compound
from compound import occurrence
from compound.flat.batch import Batch
from compound.results import NOTHING
from compound.solver import Solver
from tests.robustness import slopes
from tests.robustness.models import pick, spread
from tests.robustness.trial import Court, error_in, heard
from tests.robustness.verdicts import FAULTS, Claim
from tests.robustness.witnesses import closed, dependence, sizes, wording
from tests.robustness.witnesses.base import Range

# The manual's promises: an atom's absolute error, and that of a quantile that is read off a grid of so many points.
_ATOM_ERROR, _GRID_ERROR, _GRID_POINTS = 1e-12, 0.01, 256
# It promises nothing for a grid whose ends are so far apart, or which has so many atoms.
_GRID_SPAN, _GRID_ATOMS = 1e25, 24


def _slight(court):
    """The amount against which the check of a figure of 0 is measured."""
    return 1e-3 * sizes.size_of(court.plain["cells"][0]).formula.scale


def _measures(court, found, index, level, tolerance, warned, prefix="", by_inversion=False):
    """VaR and ES. Of several figures that share a warning, it is meant for those whose estimates miss."""
    VaR, VaR_error = float(found.VaR[index]), float(found.VaR_error[index])
    for name in ("VaR", "ES"):
        value, error = (float(getattr(found, field)[index]) for field in (name, f"{name}_error"))
        claim = Claim(prefix + name, value, error, warned and error > tolerance * value, tolerance * value, at=level)
        claim = claim._replace(scale=0.0 if value else _slight(court))
        verdict = court.judge(claim, methodcaller(name, level, VaR, VaR_error), by_inversion)
        yield verdict
        if verdict.outcome in FAULTS:  # the check of ES rests on the VaR
            break


def risk(trial):
    found, warned = trial.risk
    yield from _measures(
        trial.court, found, 0, trial.level, trial.tolerance, warned, "", found.method[0] == "inversion"
    )


def _claimed(name, call, *point, tolerance, floor=0.0):
    """A figure that comes without an estimate: it is within the tolerance, or within the error in its warning."""
    value, warning = heard(call, *point)
    allowed = tolerance * float(value) + floor if value < math.inf else 0.0
    error = max(error_in(warning), allowed) if warning else allowed
    return Claim(name, float(value), error, bool(warning), allowed, at=point[0] if point else None)


def _at_a_point(name):
    def check(trial):
        rng = trial.choices(name)
        x = float(trial.risk[0].VaR[0]) or sizes.size_of(trial.case.plain["cells"][0]).formula.scale
        exact = any(trial.court.witness(kind, 1) for kind in (closed.GammaSum, closed.OneLoss))
        x *= spread(rng, 0.01, 30) if exact else rng.uniform(0.6, 1.05) if rng.random() < 0.8 else spread(rng, 0.05, 3)
        claim = _claimed(name, getattr(trial.distribution, name), x, tolerance=trial.tolerance, floor=NOTHING)
        if claim.value == 0:  # beyond the total's range, which a witness knows only to its rounding
            claim = claim._replace(scale=1e-6 * {"pdf": 1 / x, "stop_loss": x}.get(name, 1.0))
        yield trial.court.judge(claim, methodcaller(name, x))

    return check


def pmf(trial):
    """At 0, or at a VaR that is exact, and so may be an atom."""
    found = trial.risk[0]
    x = float(found.VaR[0]) if found.VaR_error[0] == 0 else 0.0
    claim = _claimed("pmf", trial.distribution.pmf, x, tolerance=trial.tolerance, floor=_ATOM_ERROR)
    yield trial.court.judge(claim._replace(scale=1e-6), methodcaller("pmf", x))


def moments(trial):
    for name in ("mean", "std")[: 2 if trial.court.witness(closed.GammaSum, 1) else 1]:
        claim = _claimed(name, getattr(trial.distribution, name), tolerance=trial.tolerance)
        claim = claim._replace(scale=0.0 if claim.value else _slight(trial.court))
        yield trial.court.judge(claim, methodcaller(name))


def grid(trial):
    """The stored cdf at the grid's point nearest the VaR, and the VaR as read off the grid."""
    (loss,), (cdf,), _ = Solver.of(tolerance=trial.case.tolerance).cdf_grid(Batch(trial.model), _GRID_POINTS)
    k = min(np.searchsorted(cdf, trial.level), _GRID_POINTS - 2)
    x, tail = float(loss[k]), 1 - float(cdf[k])
    # It is held to the change that goes with moving the total by the tolerance, and absolutely in the far tail.
    slope = (cdf[k + 1] - cdf[max(k - 1, 0)]) / (loss[k + 1] - loss[max(k - 1, 0)])
    claim = Claim("grid cdf", tail, trial.tolerance * (max(tail, 1e-3) + 2 * x * slope), at=x)
    yield trial.court.judge(claim, methodcaller("sf", x))
    rises = np.diff(cdf)
    atoms = np.count_nonzero(rises[1:] > 10 * rises[:-1] + 1e-6)
    if cdf[0] < trial.level < cdf[-1] and loss[-1] < _GRID_SPAN * loss[0] and atoms < _GRID_ATOMS:
        read = float(np.interp(trial.level, cdf, loss))
        claim = Claim("grid quantile", read, _GRID_ERROR * read, at=trial.level)
        yield trial.court.judge(claim, methodcaller("VaR", trial.level, read, claim.error))


def largest_loss(trial):
    found = occurrence.largest_loss(Batch(trial.model), np.array([trial.level]), trial.tolerance)
    value = float(found.values[0, 0])
    claim = Claim("occurrence", value, trial.tolerance * value, bool(found.missed[0, 0]), at=trial.level)
    yield trial.court.judge(claim, methodcaller("largest_quantile", trial.level, value, claim.error))


def part_of(plain, positions):
    """These cells on their own."""
    found = plain | {"cells": [plain["cells"][j] for j in positions]}
    if "correlation" in plain.get("dependence", {}):
        matrix = dependence.matrix_of(plain)[np.ix_(positions, positions)]
        found["dependence"] = plain["dependence"] | {"correlation": matrix.tolist()}
    return found


def groups(trial):
    found, warned = trial.ask(compound.group_risk, "line")
    line, plain = pick(trial.choices("groups"), "ab"), trial.case.plain
    part = part_of(plain, [j for j, cell in enumerate(plain["cells"]) if cell["labels"]["line"] == line])
    if dependence.joins(part) is None:
        part.pop("dependence", None)
    index = found.names.index(f"line={line}"), 0
    tolerance = trial.case.tolerance or _least_tolerance(found, index)
    yield from _measures(Court(part), found, index, trial.level, tolerance, warned, "group ")


def _least_tolerance(found, index):
    """A part has the default tolerance of its own kind, which is one of three."""
    worst = found.VaR_error[index] / (found.VaR[index] or 1.0)
    return next((tolerance for tolerance in (1e-6, 1e-4) if worst <= tolerance), 1e-3)


def recoveries(trial):
    """Those of one policy, or of all together."""
    found, warned = trial.ask(compound.recoveries)
    plain, policies = trial.case.plain, trial.case.plain["policies"]
    slot = int(trial.choices("recoveries").integers(len(policies) + (len(policies) > 1)))
    chosen = policies[slot : slot + 1] or policies
    positions = [j for j, cell in enumerate(plain["cells"]) if any(wording.covers(own, cell) for own in chosen)]
    court = Court(paid := part_of(plain, positions) | {"policies": chosen, "paid": True})
    as_the_whole = trial.case.tolerance or len(chosen) > 1 or dependence.joins(paid) in ("losses", "counts")
    tolerance = trial.tolerance if as_the_whole else 1e-6
    yield from _measures(court, found, (slot, 0), trial.level, tolerance, warned, "recovery ")

    def judged(name, question, floor=0.0):
        """A warning may be meant for any of the figures, so it only excuses a miss."""
        value = float(getattr(found, name)[slot])
        claim = Claim(f"recovery {name}", value, max(tolerance * value if value < math.inf else 0.0, floor))
        verdict = court.judge(
            claim._replace(scale=floor * 1e3 or (0.0 if value else _slight(court)), at=slot), question
        )
        return verdict._replace(outcome="warned") if warned and verdict.outcome == "silent miss" else verdict

    yield judged("mean", methodcaller("mean"))
    yield judged("attach_probability", methodcaller("sf", 0.0), tolerance)
    if len(chosen) == 1 and "limit" in (annual := wording.annual_terms(policy := chosen[0]) or {}):
        bare = {key: value for key, value in policy.items() if key not in ("annual", "reinstatements", "share")}
        court, start = Court(paid | {"policies": [bare]}), annual.get("attachment", 0.0)
        yield judged("exhaust_probability", lambda own: _reaching(own, start + annual["limit"]), tolerance)
        if isinstance(policy.get("reinstatements"), list):
            yield judged("premium", lambda witness: _premium(witness, policy, start))


def _reaching(witness, x):
    """P(R >= x). Where an atom at x blurs that, it is extrapolated from the left."""
    low, high = witness.sf(x * (1 - 1e-9))
    if high - low < 1e-3 * high:
        return Range(low, high)
    ends = np.array([witness.sf(x * (1 - k * 0.004 / witness.effort)) for k in (1, 2, 3)])
    middles, widths = ends.mean(axis=1), np.ptp(ends, axis=1)
    found = Range.about(2 * middles[0] - middles[1], 5 * abs(np.diff(middles, 2)[0]) + 2 * widths.sum())
    return found if found.high - found.low < high - low else Range(low, high)


def _premium(witness, policy, start):
    """From the law of the year's sum in the layer."""
    rates, limit = policy["reinstatements"], policy["limit"]
    low, high = np.transpose([witness.stop_loss(start + k * limit) for k in range(len(rates) + 2)])
    least, most = np.maximum(low[:-1] - high[1:], 0), high[:-1] - low[1:]
    if not np.isfinite(most).all():
        return Range()
    paid = policy["share"] * np.array([low[0] - high[-1], high[0] - low[-1]])
    return Range(*(paid / (1 + np.array([most[:-1], least[:-1]]) @ rates / limit)).tolist())


FIGURES = {
    "risk": risk,
    **{name: _at_a_point(name) for name in ("sf", "cdf", "pdf", "stop_loss")},
    "pmf": pmf,
    "moments": moments,
    "grid": grid,
    "occurrence": largest_loss,
    "groups": groups,
    "recoveries": recoveries,
    "contributions": slopes.contributions,
    "sensitivities": slopes.sensitivities,
}
