"""The Riccati equations, and the `Solution` with its controllers and its regret identity."""
