"""Learning to control when the mode is hidden, or seen through a detector."""
