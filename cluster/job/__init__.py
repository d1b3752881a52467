"""What is asked: a validated config, its sweep, draws and points, the variables that it gives, and its limits."""
