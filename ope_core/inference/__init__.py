"""From sums to standard errors, intervals and verdicts."""
