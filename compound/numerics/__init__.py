"""Plain numerics that know nothing of losses: searches, quadrature panels, the series' filter and shared thresholds."""
