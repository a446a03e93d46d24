"""Memory kernels and their sums of exponentials. Needs NumPy, SciPy and baryrat only."""
