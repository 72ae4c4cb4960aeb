"""Stored nights added up into estimates and verdicts. Nothing here needs Spark."""
