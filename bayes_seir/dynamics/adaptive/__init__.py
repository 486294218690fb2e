"""The kernels of the built-in models whose rates follow three drifting curves."""
