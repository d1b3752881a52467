# The example in section 6 of I. Halperin, "Keep It Real: Tail Probabilities of Compound Heavy-Tailed
# Distributions" (2021). His tail exponent of 2.2 is the density's, so alpha is 1.2. He gives the body only by its
# mean, 63,877.92, and variance, 2.625e8; this lognormal has them between 40,000 and 100,000.
name: halperin
levels: [0.99, 0.999]
cells:
  - name: operational
    frequency: {family: poisson, mean: 20}
    severity:
      family: spliced
      threshold: 100000
      tail_weight: 0.35
      body: {family: lognormal, mu: 10.95225774, sigma: 0.5465829, lower: 40000}
      tail: {family: pareto, alpha: 1.2, x0: 100000}
