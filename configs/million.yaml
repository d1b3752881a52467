# A million scenarios for one cell: 1,000 frequencies by 1,000 tails.
name: million
levels: [0.999]
cells:
  - name: fraud
    frequency: {family: poisson, mean: 100}
    severity: {family: lognormal, mu: 10, sigma: 2}
sweep:
  grid:
    frequency: {parameter: fraud.frequency.mean, values: {start: 1, stop: 1000, count: 1000}}
    sigma: {parameter: fraud.severity.sigma, values: {start: 1.002, stop: 3, count: 1000}}
