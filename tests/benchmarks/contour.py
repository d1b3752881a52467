"""Times Halperin's methods. On the first cell, contour should take under 0.5 s."""

from baseline import best, seconds

import compound

CELLS = {
    "Poisson(100) x lognormal(0, 2)": compound.Cell(compound.Poisson(100), compound.Lognormal(0, 2)),
    "Poisson(100) x spliced Pareto": compound.Cell(
        compound.Poisson(100), compound.Spliced(5, 0.15, compound.Lognormal(0, 1.5), compound.Pareto(1.5, 5))
    ),
}

if __name__ == "__main__":
    baseline = seconds()
    for name, cell in CELLS.items():
        for method in ("contour", "contour_series"):
            time = best(lambda cell=cell, method=method: compound.risk(cell, [0.999], method), 10)
            print(f"{name}, {method}: {1000 * time:.1f} ms, {time / baseline:.0f} times the baseline's time")
