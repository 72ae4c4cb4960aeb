"""From a source in the config to a Spark frame of typed columns under our names."""
