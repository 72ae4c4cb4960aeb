"""A simulated shop, whose true values are known."""
