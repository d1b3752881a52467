"""The search for wrong figures.

    python -m tests.robustness FIRST END --out FILE --jobs 2    # a line a seed, then the counts; it resumes from FILE
    python -m tests.robustness FIRST END --kind tower --limit 9 # only the seeds of some kinds, with more time
    python -m tests.robustness SEED                             # one seed's model and verdicts

A seed draws a model of one of 29 kinds (`cases.py`): every family, splices, mixtures, event tables, scenarios,
layers, policies, towers, factors, and every copula on losses and on counts. Mean counts run from 1e-4 to 1e7, money
from 1e-6 to 1e12, and levels from 0.01 to 0.999999. One attachment or limit in ten is out of all proportion to the
losses. Dear kinds are drawn less often, with fewer losses and at milder levels.

The seed asks for VaR, ES, and one or two more figures (`figures.py`). A quarter of the seeds set a
tolerance, from 1e-3 to 1e-8.

Witnesses then give a range for each figure, in this order, until one is as sharp as 1e-6. The dearest are asked only
where none has come within 1% (`trial.py`).

| witness | takes |
|---|---|
| closed forms | sums of gamma losses; one loss under any terms; normal or t losses under their own copula |
| a lattice, extrapolated from three steps | up to 5,000 losses a year, with factors, copulas and annual terms |
| Bromwich's integral near the saddle point | independent cells with many losses, and all of their lower tail |
| the product's lattice, `fft` and `dni` | independent cells and factors, at any frequency |
| a simulation, whose bounds fail once in 1e8 | up to 100 losses a year, towers and any matrix included |

All but the fourth read the model's plain data, and share no code with the product. VaR is checked by the survival
function on each side of it. Contributions and sensitivities are checked by differences of separate solves
(`slopes.py`), which share the engine but not its derivatives. The standard deviation is checked only for gamma sums.

A figure is a *silent miss* if it gave no warning and its range is further off than its error estimate, or than the
tolerance where it has no estimate. One that warned is held to the error that it states. A miss counts only if the
witness repeats it with four times the effort. A figure is a *false alarm* if it warned and is provably within the
tolerance, and *unchecked* if no range is within 10% of it. It is *proved* if its whole range lies within its estimate.
A seed that takes over two seconds is stopped, and the figure in hand counts as *slow*. `verdicts.py` has the other
outcomes.

A sampled figure's estimate is an interval of 99.9% or 99.7%. One that is off by up to twice its estimate is outside
*by chance*, and the tally sets the number of those against the stated confidence.

The search fails on a miss or a crash; on so many figures outside by chance that luck explains them less than once in
1,000; or if over 5% of the figures are not found right, since a product that always warns would never miss.
"""
