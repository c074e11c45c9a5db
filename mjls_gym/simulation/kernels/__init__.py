"""All compiled code and its compiler machinery. Kernels take arrays, and know nothing of systems.

`step`, `rollouts`, `moments`, `baseline` and `random_numbers` hold the kernels. They are written
with `simd` and `tiles`, compiled by `jit`, and kept on disk by `cache`.
"""
