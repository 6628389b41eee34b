"""Read the posterior draws of one variable, from any supported format."""
