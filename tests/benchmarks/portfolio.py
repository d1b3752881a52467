"""The bank's allocation, groups and sensitivities on one core: `python -m tests.benchmarks.portfolio`."""

from pathlib import Path

import compound
from flows.config import load
from tests.benchmarks import baseline

LEVELS = [0.99, 0.999]

if __name__ == "__main__":
    bank = load(Path(__file__).parents[2] / "configs" / "bank.yaml").portfolio
    steps = {
        "total": lambda: compound.risk(bank, LEVELS),
        "allocation": lambda: compound.allocation(bank, LEVELS),
        "groups": lambda: compound.group_risk(bank, ["business_line", "event_type"], LEVELS),
        "sensitivities": lambda: compound.sensitivities(bank, LEVELS),
    }
    seconds = {name: baseline.best(step, 4) for name, step in steps.items()}
    print(f"{len(steps['sensitivities']().names)} parameters, {len(LEVELS)} levels")
    for name, time in (*seconds.items(), ("all", sum(seconds.values()))):
        print(f"{name:14} {time:6.3f} s, {time / seconds['total']:5.1f} times the total's")
