"""Comparisons, the paper's experiments, speed, reports, and the `mjls` command."""
