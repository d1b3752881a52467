"""Contributions and sensitivities, against differences of separate solves of models that are written out anew."""

import copy
import functools
import math

import numpy as np

import compound
from tests.robustness.models import pick
from tests.robustness.trial import heard
from tests.robustness.verdicts import Claim, Verdict, judged
from tests.robustness.witnesses import closed, wording
from tests.robustness.witnesses.base import Range

_MONEY = {"beta", "loc", "x0", "scale", "mean", "low", "mode", "high", "values", "threshold", "lower", "upper"}
_MONEY |= {"attachment", "limit", "franchise"}
_ADDITIVE = ("mu", "xi", "correlation", "within", "across", "weight")
# Of five values: the slope at the middle one, and at the first.
_SLOPES = {0: np.array([1, -8, 0, 8, -1]) / 12, 1: np.array([-25, 48, -36, 16, -3]) / 12}
# A derivative that moves its figure by less than this share is checked against that share.
_SLIGHT = 0.01


def scaled(part, factor):
    """A severity or some terms, with every amount multiplied."""
    if isinstance(part, list):
        return [scaled(own, factor) for own in part]
    if not isinstance(part, dict):
        return part
    money = _MONEY | ({"a", "b"} if part.get("family") == "g_and_h" else set())
    found = {
        key: np.multiply(own, factor).tolist() if key in money else scaled(own, factor) for key, own in part.items()
    }
    return found | ({"mu": part["mu"] + math.log(factor)} if "mu" in part else {})


def _with_larger_cell(plain, j, change):
    """Each cell gets its own copy of the policies on each loss, so that those can grow with it."""
    cells, policies = list(plain["cells"]), []
    cells[j] = cells[j] | {key: scaled(cells[j][key], 1 + change) for key in cells[j].keys() - {"frequency"}}
    for policy in plain.get("policies", ()):
        covered = [k for k, cell in enumerate(cells) if wording.covers(policy, cell)]
        for own in [covered] if wording.annual_terms(policy) else [[k] for k in covered]:
            copied = policy | {"name": f"p{len(policies)}", "covers": [cells[k]["name"] for k in own]}
            policies.append(scaled(copied, 1 + change) if own == [j] else copied)
    return plain | {"cells": cells} | ({"policies": policies} if policies else {})


def _with_change(written, path, unit, change):
    """With the parameter at this path moved by `change` units."""
    moved = copy.deepcopy(written)
    holder, key = _place(moved, path)
    if ".weights." in path:  # the others keep their proportions
        shrink = 1 - change * unit / (1 - holder[key])
        holder[:] = [own if k == key else own * shrink for k, own in enumerate(holder)]
    holder[key] += change * unit
    return moved


def _place(written, path):
    """The list or mapping that holds the parameter, and its key there. Raises `KeyError` if it is not written."""
    head, _, level = path.partition(".quantiles.")
    keys = [*head.split("."), *(["quantiles", level] if level else [])]
    named = {own["name"]: own for own in (*written["cells"], *written.get("policies", ()))}
    holder = named | {"dependence": written.get("dependence"), "policies": named}
    for key in keys[:-1]:
        holder = holder[int(key) if isinstance(holder, list) else key]
    key = int(keys[-1]) if isinstance(holder, list) else keys[-1]
    holder[key]
    return holder, key


class Differences:
    """The slope of VaR or ES in a change that `moved` makes to a model. Its solves have the default tolerance."""

    def __init__(self, moved, trial):
        self._step = 0.3 * trial.default_tolerance ** (1 / 3)

        @functools.cache
        def solved(change):
            return heard(compound.risk, compound.Portfolio.from_dict(moved(change)), [trial.level])[0]

        self.solved = solved

    def slope(self, name, effort):
        """The third and fourth differences stand for the error, and see any corner or jump among the five."""
        on_atom = name == "VaR" and self.solved(0.0).VaR_error[0] == 0  # it moves in steps, so stay on this one
        step = (1e-6 if on_atom else self._step) / effort**2
        for offsets, side in ((np.arange(-2, 3), 0), (np.arange(5), 1), (-np.arange(5), -1)):
            try:
                solves = [self.solved(float(step * offset)) for offset in offsets]
            except compound.ModelError:
                continue
            values, errors = (np.array([getattr(own, key)[0] for own in solves]) for key in (name, f"{name}_error"))
            weights = _SLOPES[abs(side)] * (side or 1)
            rough = abs(np.diff(values, 4)[0]) + 0.05 * abs(np.diff(values, 3)).max()
            error = rough * (1 + 5 * abs(side)) + abs(weights) @ (errors + 1e-14 * values)
            return Range.about(weights @ (values - values[0]) / step, error / step) if values[0] < math.inf else Range()
        return Range()


def _verdicts(trial, figure, found, slot, unit, ranges):
    """`ranges` has a name for each witness, and a function of the measure and the effort that gives unit * slope."""
    for name in ("VaR", "ES"):
        value, error = (unit * float(getattr(found, key)[slot, 0]) for key in (name, f"{name}_error"))
        whole = float(getattr(trial.risk[0], name)[0])
        if math.isnan(value) and whole < math.inf:
            yield Verdict(f"{name} {figure}", "refused", details={"at": found.names[slot]})
        elif whole < math.inf:
            # One whose total warned has been warned of.
            claim = Claim(f"{name} {figure}", value, error, scale=_SLIGHT * whole, at=found.names[slot])
            verdict = judged(claim, [(key, 1e-6, functools.partial(ask, name)) for key, ask in ranges.items()])
            yield verdict._replace(outcome="warned miss") if trial.risk[1] and "miss" in verdict.outcome else verdict


def _share_of_net(trial, name, effort):
    """Under a stop-loss on the total, the first cell has the same share of the net figure as of the gross."""
    gross = {key: value for key, value in trial.case.plain.items() if key != "policies"}
    differences = Differences(functools.partial(_with_larger_cell, gross, 0), trial)
    whole, net = (getattr(own, name)[0] for own in (differences.solved(0.0), trial.risk[0]))
    low, high = differences.slope(name, effort)
    return Range.about((low + high) / 2 * net / whole, (high - low + trial.tolerance * high) / 2 * net / whole)


def contributions(trial):
    found, _ = trial.ask(compound.allocation)
    plain, ranges = trial.case.plain, {}
    shared = {j for pool in wording.book(plain)[1] if len(pool.adds) > 1 for j in pool.adds}
    scalable = [j for j, cell in enumerate(plain["cells"]) if j not in shared and "log_gamma" not in str(cell)]
    j = pick(trial.choices("contributions"), scalable or [0])
    if exact := trial.court.witness(closed.Elliptical, 1):
        ranges["Elliptical"] = lambda name, _: exact.contribution(j, name, trial.level)
    elif scalable:
        moved = functools.partial(_with_larger_cell, plain, j)
        slope = Differences(moved, trial).slope
        # One policy stops several cells' losses at one size. They share such an atom, and a change of one splits it.
        splits = "policies" in plain and len(plain["cells"]) > 1 and trial.risk[0].VaR_error[0] == 0
        ranges["Differences"] = lambda name, effort: Range() if splits and name == "VaR" else slope(name, effort)
    elif trial.case.kind == "stop-loss policy" and "log_gamma" not in str(plain):
        ranges["Differences"] = functools.partial(_share_of_net, trial)
    yield from _verdicts(trial, "contribution", found, j, 1.0, ranges)


def sensitivities(trial):
    found, _ = trial.ask(compound.sensitivities)
    written = trial.case.plain if trial.case.kind == "events" else trial.case.written
    slots = []
    for slot, path in enumerate(found.names):
        try:
            holder, key = _place(written, path)
        except KeyError:  # a default
            continue
        if unit := 1.0 if key in _ADDITIVE else min(holder[key], 1 - holder[key] if key == "p" else math.inf):
            slots.append((slot, min(unit, 1 - unit) if ".weights." in path else unit))
    if slots:
        slot, unit = pick(trial.choices("sensitivities"), slots)
        moved = functools.partial(_with_change, written, found.names[slot], unit)
        ranges = {"Differences": Differences(moved, trial).slope}
        yield from _verdicts(trial, "sensitivity", found, slot, unit, ranges)
