"""Start Spark, sized for the machine and the input."""
