"""The natural actor-critics, which `NPG` and `ProjectedPG` run when no step size is given.

- `replay` is the default. Its critic, `replay_critic`, keeps every step.
- `on_policy` serves systems too large for that, and a chosen Ψ. It fits `critic` and
  `natural_gradient` to each `batch`, and checks each step by a `trial`.
- Both share `base`, which samples and sets σ, the actor's `step`, and the final `verdict`.
"""
