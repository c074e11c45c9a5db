"""The speed of training, stepping, solving and starting, each beside a baseline in the same run."""
