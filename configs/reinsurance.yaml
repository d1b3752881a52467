# An illustrative property insurer and its reinsurance programme. It asks what the programme saves in a one-in-200
# year, what each layer is worth, and how likely each is to run out. docs/insurance.md goes through the wording.
name: reinsurance
currency: EUR
levels: [0.99, 0.995]
cells:
  - name: fire
    labels: {peril: risk}
    frequency: {family: poisson, mean: 40}
    severity: {family: lognormal, mu: 12, sigma: 1.5}
  - name: windstorm
    labels: {peril: catastrophe}
    frequency: {family: poisson, mean: 1.2}
    severity: {family: lognormal, mu: 15, sigma: 1.3}
  - name: flood
    labels: {peril: catastrophe}
    frequency: {family: poisson, mean: 0.5}
    severity: {family: lognormal, mu: 14.5, sigma: 1.5}
policies:
  - name: per_risk  # 8m in excess of 2m each loss, after the first 2m of the year, and at most 24m in the year
    covers: [fire]
    attachment: 2000000
    limit: 8000000
    annual: {attachment: 2000000, limit: 24000000}
  - name: catastrophe  # 90% of 60m in excess of 10m each event, with one reinstatement at 100%
    covers: {peril: catastrophe}
    attachment: 10000000
    limit: 60000000
    reinstatements: [1]
    share: 0.9
capital: {less_expected_loss: true}
group_by: [peril]
allocate: true
