# A first model, with made-up figures. `compound check FILE` validates it, and `compound run FILE` computes its capital.
# The run is named after this file, unless you give a `name`.
currency: EUR          # only a label: nothing is converted
levels: [0.99, 0.999]  # VaR at 0.999 is the year's loss that is exceeded once in 1,000 years

# In each cell, a year has a random number of losses (frequency), each of a random size (severity).
cells:
  - name: card_fraud
    labels: {business_line: retail}
    frequency: {family: poisson, mean: 400}
    severity: {family: lognormal, mu: 8, sigma: 1.5}  # the median loss is exp(mu), about 3,000
  - name: mis_selling
    labels: {business_line: retail}
    frequency: {family: poisson, mean: 12}
    severity: {family: lognormal, mu: 11, sigma: 1.8}
  - name: trading_errors
    labels: {business_line: markets}
    frequency: {family: poisson, mean: 5}
    severity: {family: gpd, xi: 0.5, beta: 200000}  # a heavy tail: from xi = 1 on, the mean is infinite

group_by: [business_line]  # each line's capital, standing alone
allocate: true             # each cell's share of the total's

# The cells are independent. To have their bad years come together:
# dependence: {model: common_factor, variance: 0.1}

# To see stresses side by side:
# sweep:
#   cases:
#     base: {}
#     recession: {"*.frequency.mean": {factor: 1.3}, mis_selling.severity.sigma: 2}
