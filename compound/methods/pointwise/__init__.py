"""What `dni` and `wavelet` share: both invert the total's transform by an alternating series, one point at a time."""
