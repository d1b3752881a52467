"""The 56-cell bank under a t copula, with one correlation and with a matrix: seconds on one core, and errors.

    python tests/benchmarks/copula.py [CELLS]

The target is 1% in under 30 seconds. The two methods share only the cells' tables, so the second row, which samples
a matrix that differs from the common correlation in its twelfth digit, checks the first.
"""

import sys
import time
from pathlib import Path

import numpy as np
from ruamel.yaml import YAML

import compound

BANK = Path(__file__).parents[2] / "configs" / "bank.yaml"


def main(count=None):
    cells = YAML(typ="safe").load(BANK)["cells"][:count]
    lines, events = (np.array([cell["labels"][key] for cell in cells]) for key in ("business_line", "event_type"))
    blocks = 0.1 + 0.3 * (lines[:, None] == lines) + 0.2 * (events[:, None] == events)
    nearly_common = 0.3 + 1e-12 * blocks
    for matrix in (blocks, nearly_common):
        np.fill_diagonal(matrix, 1.0)

    def solve(chosen, correlation):
        dependence = {"model": "t_copula", "df": 4, "correlation": correlation}
        return compound.risk(compound.Portfolio(cells=chosen, dependence=dependence), [0.999])

    solve(cells[:2], 0.3)  # compiles, or loads what was compiled
    print(f"{'correlation':<20}{'method':<20}{'seconds':>8}{'VaR':>14}{'error':>9}{'ES':>14}{'error':>9}")
    for name, correlation in (("0.3", 0.3), ("0.3, as a matrix", nearly_common), ("by line and event", blocks)):
        start = time.process_time()
        risk = solve(cells, correlation)
        print(
            f"{name:<20}{risk.method[0]:<20}{time.process_time() - start:8.1f}"
            f"{risk.VaR[0]:14.6g}{risk.VaR_error[0] / risk.VaR[0]:9.1e}"
            f"{risk.ES[0]:14.6g}{risk.ES_error[0] / risk.ES[0]:9.1e}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
