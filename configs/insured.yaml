# An illustrative portfolio with insurance and dependence. It asks what each business line needs on its own, who
# carries the capital, and which parameters drive it.
name: insured
currency: EUR
levels: [0.99, 0.999]
cells:
  - name: card_fraud
    labels: {business_line: retail}
    frequency: {family: poisson, mean: 800}
    severity: {family: lognormal, mu: 9, sigma: 1.5, lower: 10000}
  - name: mis_selling
    labels: {business_line: retail}
    frequency: {family: poisson, mean: 30}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.05
      body: {family: lognormal, mu: 10, sigma: 1.5, lower: 10000}
      tail: {family: gpd, xi: 0.55, beta: 900000, loc: 1000000}
  - name: rogue_trading
    labels: {business_line: markets}
    frequency: {family: poisson, mean: 2}
    severity: {family: lognormal, mu: 12, sigma: 2.2}
    per_loss:  # a crime policy pays 90% of 50 million in excess of 5 million
      net_of: [{attachment: 5000000, limit: 50000000, share: 0.9}]
  - name: trade_errors
    labels: {business_line: markets}
    frequency: {family: poisson, mean: 150}
    severity: {family: lognormal, mu: 10, sigma: 1.9, lower: 10000}
    per_loss:  # two layers of errors and omissions cover
      net_of:
        - {attachment: 1000000, limit: 9000000, share: 0.8}
        - {attachment: 10000000, limit: 15000000, share: 0.5}
dependence: {model: common_factor, family: gamma, variance: 0.1}  # a bad year is bad in every cell
group_by: [business_line]
allocate: true
sensitivities: true
