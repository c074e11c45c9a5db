"""The speed of training and of the environments, each beside a baseline timed in the same run."""
