"""What `panjer` and `fft` share: losses moved on to a lattice, and the distribution of a total on one."""
