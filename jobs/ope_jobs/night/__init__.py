"""The five steps of a night: extract, validate, fit, estimate, track. `pipeline` runs them."""
