"""Stepping, rollouts and their moments. The dynamics live in this package alone."""
