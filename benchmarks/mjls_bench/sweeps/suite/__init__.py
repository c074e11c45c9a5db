"""The suite: a fixed set of tasks, the results published on it, and scoring an agent there."""
