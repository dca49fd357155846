"""Names, checks and messages round the pure functions: what the methods of a fit do."""
