"""Teeth that are finer than a grid: a `sketch` of each summand, and the bound on the `ripple` that they leave."""
