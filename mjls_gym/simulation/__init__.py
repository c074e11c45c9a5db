"""Compiled stepping and rollouts. The dynamics live in this package alone."""
