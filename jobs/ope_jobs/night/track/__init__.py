"""Log stored nights to MLflow."""
