"""Parameters from judgement: a severity from its quantiles or its mean and sd, and a cell from its scenarios."""

from compound.judgement import solve
from compound.models.judgement import Solving

Solving.checked, Solving.in_batch = solve.checked, solve.in_batch
