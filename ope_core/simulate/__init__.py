"""Seeded worlds in which the true value of a policy is known."""
