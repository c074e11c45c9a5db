"""Models from data: regressions for the dynamics and the cost weights of each mode."""
