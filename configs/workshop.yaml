# Cells fitted to data beside cells from experts' judgement. `compound check` prints what is solved.
# The fire cell is that of danish-fire.yaml. The other figures are made up.
name: workshop
currency: million DKK
levels: [0.99, 0.999]
sensitivities: true
cells:
  # Fitted to 2,167 losses.
  - name: fire
    labels: {source: data}
    frequency: {family: poisson, mean: 197}
    severity:
      family: spliced
      threshold: 10
      tail_weight: 0.0503
      body: {family: lognormal, mu: -0.578203, sigma: 1.109104, lower: 1}
      tail: {family: gpd, xi: 0.49699, beta: 6.97547, loc: 10}

  # The count and the body are known, and scenarios give the tail that no one has seen.
  - name: fraud
    labels: {source: both}
    frequency: {family: negative_binomial, mean: 40, variance: 70}
    severity:
      family: spliced
      threshold: 5
      tail_weight: 0.05
      body: {family: lognormal, mu: -1, sigma: 1.4}
      tail: {family: gpd, loc: 5}
    scenarios: [{loss: 25, once_in: 3}, {loss: 100, once_in: 25}, {loss: 250, once_in: 100}]

  # Three scenarios give the mean count, mu and sigma.
  - name: cyber
    labels: {source: judgement}
    frequency: {family: poisson}
    severity: {family: lognormal}
    scenarios: [{loss: 10, once_in: 2}, {loss: 100, once_in: 20}, {loss: 500, once_in: 250}]

  # A typical loss, and one in twenty.
  - name: lawsuits
    labels: {source: judgement}
    frequency: {family: poisson, mean: 0.8}
    severity: {family: lognormal, quantiles: {0.5: 8, 0.95: 120}}

  - name: outages
    labels: {source: judgement}
    frequency: {family: poisson, mean: 6}
    severity: {family: gamma, mean: 3, sd: 5}
group_by: [source]
