# Danish fire losses of at least 1 million kroner: 2,167 in the 11 years from 1980 to 1990. The data were collected
# by Mette Rytgaard at Copenhagen Re and analysed by A. J. McNeil, ASTIN Bulletin 27 (1997).
# Body and tail are maximum-likelihood fits: to the 2,058 losses from 1 to 10, and to the 109 above 10.
name: danish-fire
currency: million DKK
levels: [0.99, 0.995, 0.999]
cells:
  - name: fire
    frequency: {family: poisson, mean: 197}
    severity:
      family: spliced
      threshold: 10
      tail_weight: 0.05029995385325335  # 109 / 2167
      body: {family: lognormal, mu: -0.578203, sigma: 1.109104, lower: 1}
      tail: {family: gpd, xi: 0.49699, beta: 6.97547, loc: 10}
