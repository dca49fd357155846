"""What the estimators need of a design, and the public functions about them."""
