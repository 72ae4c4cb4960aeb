"""The gate: one pass over the slates measures, and Great Expectations judges."""
