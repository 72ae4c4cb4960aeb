"""Stored slates as `ope_core` arrays inside Spark's workers, and their tallies after."""
