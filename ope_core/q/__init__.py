"""Reward models. They are fitted on a sample, and then score any batch of slates."""

from ope_core.q.fitted import FittedQ, fit_q, sample_size

__all__ = ["FittedQ", "fit_q", "sample_size"]
