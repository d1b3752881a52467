"""Compiled code: the vector type, the severity transform and its inversion."""
