"""Serving a policy with its true probabilities, and planning which policy to serve."""
