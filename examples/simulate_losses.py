"""Writes simulated-losses.csv. The losses are simulated from the models below, and describe no real firm."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

START, STOP = np.datetime64("2015-01-01"), np.datetime64("2024-07-01")  # the last year is half observed
COLLECTION_THRESHOLD = 10_000

#: Each cell's mean and variance of the yearly count, and its severity before the collection threshold.
CELLS = {
    "Fraud": (40, 40, stats.lognorm(1.6, scale=np.exp(10.5))),
    "Processing": (30, 150, stats.genpareto(0.4, loc=COLLECTION_THRESHOLD, scale=15_000)),
}


def simulate(seed: int = 1) -> pd.DataFrame:
    random, events = np.random.default_rng(seed), []
    for cell, (mean, variance, severity) in CELLS.items():
        for year in np.arange(START, STOP + 365, dtype="datetime64[Y]"):
            odds = variance / mean - 1
            count = random.poisson(random.gamma(mean / odds, odds) if odds else mean)
            dates = year.astype("datetime64[D]") + random.integers(365, size=count)
            amounts = severity.isf(random.random(count) * severity.sf(COLLECTION_THRESHOLD))
            events += [(date, cell, round(amount)) for date, amount in zip(dates, amounts, strict=True) if date < STOP]
    frame = pd.DataFrame(sorted(events), columns=["date", "cell", "amount"])
    return frame.assign(source="simulated")


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("simulated-losses.csv"), index=False)
