"""numba's settings, the vector type, and elementary functions on it."""
