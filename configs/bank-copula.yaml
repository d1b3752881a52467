# The illustrative bank under a t copula: cells of one business line move together more than cells of different lines.
# The sweep shows what the correlation within a line does to the capital, and to each cell's share of it.
name: bank-copula
currency: EUR
levels: [0.999]
cells: bank-cells.csv  # the cells of bank.yaml, as a table
dependence:
  model: t_copula
  df: 4
  correlation: {by: business_line, within: 0.35, across: 0.1}
allocate: true
sweep:
  grid:
    within: {parameter: dependence.correlation.within, values: [0.2, 0.35, 0.5]}
