"""What can be computed from the model: costs, gradients, stability and the optimum."""
