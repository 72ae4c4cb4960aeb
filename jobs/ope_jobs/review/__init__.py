"""What stored nights say together, and the page that shows it. Nothing here needs Spark."""
