"""What `LSPI` and `CertaintyEquivalence` share: they fit all the transitions ever sampled."""
