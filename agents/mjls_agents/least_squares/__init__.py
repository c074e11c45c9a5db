"""`LSPI` and `CertaintyEquivalence`, which fit all the transitions ever sampled."""
