"""From a policy in the config to an `ope_core.Policy` for each batch of slates."""
