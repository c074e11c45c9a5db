"""What to run: the problems, the agents, and the sweep that pairs and checks them."""
