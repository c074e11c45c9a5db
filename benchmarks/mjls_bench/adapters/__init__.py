"""One adapter for each kind of agent, and the checkpoints at which they have it scored."""
