"""Inversion along a line near the saddle point, for values too small for the compiled series to have their digits.

Only losses up to x decide the total's law at x, so `losses` caps them, and any severity then has a transform
E exp(sY) on both sides of the imaginary axis. `total` joins those, without the atom at 0. `series` chooses the tilt,
which is the real part of s, so that x is typical of the tilted total. Its errors are then relative ones.
"""
