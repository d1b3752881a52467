# Between them these configs use every key that a release has taken. Add to them, and never change one.
families:
  name: every family
  currency: EUR
  levels: [0.99, 0.999]
  method: auto
  tolerance: 1.0e-6
  cdf_points: 4
  group_by: [line]
  cells:
    - {name: a, labels: {line: x}, frequency: {family: poisson, mean: 9, p0: 0.1}, severity: {family: lognormal, mu: 1, sigma: 1.5, lower: 1, upper: 9000}}
    - {name: b, labels: {line: x}, frequency: {family: poisson, mean: 3, min_count: 2}, severity: {family: gpd, xi: 0.3, beta: 4, loc: 2}}
    - {name: c, labels: {line: x}, frequency: {family: negative_binomial, r: 3, p: 0.4}, severity: {family: pareto, alpha: 2.5, x0: 3}}
    - {name: d, labels: {line: y}, frequency: {family: negative_binomial, mean: 4, variance: 9}, severity: {family: lomax, alpha: 3, scale: 8}}
    - {name: e, labels: {line: y}, frequency: {family: binomial, n: 12, p: 0.3}, severity: {family: burr, c: 2, k: 1.5, scale: 5}}
    - {name: f, labels: {line: y}, frequency: {family: fixed, n: 2}, severity: {family: weibull, shape: 0.7, scale: 6}}
    - {name: g, labels: {line: y}, frequency: {family: discrete, values: [0, 1, 5], probs: [0.5, 0.3, 0.2]}, severity: {family: gamma, shape: 2, scale: 3}}
    - {name: h, labels: {line: z}, frequency: {family: poisson, mean: 2}, severity: {family: discrete, values: [1, 7], probs: [0.6, 0.4]}}
    - name: i
      labels: {line: z}
      frequency: {family: poisson, mean: 5}
      severity: {family: spliced, threshold: 10, tail_weight: 0.1, body: {family: exponential, mean: 4}, tail: {family: gpd, xi: 0.4, beta: 6, loc: 10}}
    - name: j
      labels: {line: z}
      frequency: {family: poisson, mean: 4}
      severity: {family: mixture, weights: [0.7, 0.3], components: [{family: exponential, mean: 2}, {family: scipy, name: fisk, parameters: {c: 3, loc: 1, scale: 5}}]}
insurance:
  cdf_points: 0
  cells:
    - {name: a, frequency: &count {family: poisson, mean: 6}, severity: &size {family: lognormal, mu: 1, sigma: 1.2}, per_loss: {net_of: [{attachment: 10, limit: 40, share: 0.8}]}}
    - {name: b, frequency: *count, severity: *size, annual: {ceded_to: [{attachment: 30, limit: 500}]}}
derivatives:
  cdf_points: 0
  allocate: true
  sensitivities: true
  cells: &pair
    - {name: a, frequency: *count, severity: *size}
    - {name: b, frequency: {family: poisson, mean: 2}, severity: {family: gamma, shape: 2, scale: 9}}
  dependence: {model: common_factor, family: gamma, variance: 0.2}
lognormal factor: {cdf_points: 0, cells: *pair, dependence: {model: common_factor, family: lognormal, variance: 0.2}}
gaussian copula: {cdf_points: 0, cells: *pair, dependence: {model: gaussian_copula, correlation: 0.3}}
t copula: {cdf_points: 0, cells: *pair, dependence: {model: t_copula, df: 4, correlation: [[1, -0.2], [-0.2, 1]]}}
comonotonic: {cdf_points: 0, cells: *pair, dependence: {model: comonotonic}}
labels with the names of later variables:
  cdf_points: 0
  group_by: [policy, case]
  cells:
    - {name: a, labels: {policy: p, case: q, capital: r, premium: s, as_of: t, notes: u}, frequency: *count, severity: *size}
sweep:
  cells: *pair
  sweep:
    grid:
      sigma: {parameter: a.severity.sigma, values: {start: 1.0, stop: 1.2, count: 2}}
      case: {parameter: "*.frequency.mean", factors: [1, 1.5]}
    draws:
      count: 3
      seed: 11
      parameters:
        a.severity.mu: {family: normal, mean: 1, sd: 0.1}
        a.frequency.mean: {family: gamma, shape: 30, scale: 0.2}
        b.frequency.mean: {family: lognormal, mu: 0.7, sigma: 0.1}
        b.severity.scale: {family: uniform, low: 8, high: 10}
        b.severity.shape: {family: beta, a: 8, b: 2}
      correlations: [[a.severity.mu, a.frequency.mean, -0.4], [b.severity.scale, a.frequency.mean, 0.2]]
draws by moments, with the default seed:
  cells: *pair
  sweep:
    draws:
      count: 3
      parameters:
        a.frequency.mean: {family: gamma, mean: 6, sd: 1}
        b.frequency.mean: {family: lognormal, mean: 2, sd: 0.2}
        b.severity.scale: {family: uniform, mean: 9, sd: 0.5}
        b.severity.shape: {family: beta, mean: 0.8, sd: 0.05}
draws inline: {cells: *pair, sweep: {draws: {samples: {a.severity.mu: [0.9, 1.1]}}}}
tables:
  cells: {file: cells.csv, decimal: point, encoding: cp1252}
  sweep: {draws: {file: draws.xlsx, sheet: posterior, count: 2}}
table by its path: {cdf_points: 0, cells: cells.csv}
panjer: {cdf_points: 0, cells: *pair, tolerance: 0.1, method: {name: panjer, step: 0.5, discretisation: forward}}
fft: {cdf_points: 0, cells: *pair, tolerance: 0.1, method: {name: fft, step: 0.25, discretisation: central, size: 8192, tilt: auto, padding: 2, severity_tail: absorb}}
dni: {cdf_points: 0, cells: *pair, tolerance: 0.1, method: {name: dni, cycles: 40, subdivisions: 2, tail_correction: true}}
wavelet:
  cdf_points: 0
  cells: [&heavy {name: a, frequency: {family: poisson, mean: 10}, severity: {family: pareto, alpha: 1.5, x0: 1}}]
  tolerance: 0.1
  method: {name: wavelet, scaled_var: 0.31, step: 0.004, nodes_below: 900, nodes_above: 400, bracket: [0.09, 1.3], bisections: 20, resolution: 13, shift: 0.0003, damping: 0.8, acceleration: 4, terms: 30, partitions: 100}
contour: {cdf_points: 0, cells: [*heavy], method: contour}
contour_series: {cdf_points: 0, cells: [*heavy], method: contour_series}
normal: {cdf_points: 0, cells: *pair, method: normal}
translated_gamma: {cdf_points: 0, cells: *pair, method: translated_gamma}
single_loss: {cdf_points: 0, cells: [*heavy], method: single_loss}
single_loss_corrected: {cdf_points: 0, cells: [*heavy], method: single_loss_corrected}
monte_carlo: {cdf_points: 0, cells: *pair, method: {name: monte_carlo, samples: 50000, seed: 3}}
