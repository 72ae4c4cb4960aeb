"""`ope init`: look at a log, guess what its columns are, and write a config to review."""
