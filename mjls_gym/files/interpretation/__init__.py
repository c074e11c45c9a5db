"""From named variables to a system."""
