"""Parameters from judgement: a severity from its quantiles or its mean and sd, and a cell from its scenarios."""
