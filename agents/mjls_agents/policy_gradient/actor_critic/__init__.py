"""The natural actor-critic, which `NPG` and `ProjectedPG` run when no step size is given."""
