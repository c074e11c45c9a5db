"""The second-moment operator: its Lyapunov equations, and proved bounds on its growth."""
