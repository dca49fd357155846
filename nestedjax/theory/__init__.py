"""What estimators do, found without simulation."""
