"""`NPG` and `ProjectedPG`: the paper's update, and an actor-critic that tunes itself."""
