"""`ope study`: run the simulated experiments, then draw, tabulate and log them."""
