"""The prior of the built-in models whose rates follow three drifting curves."""
