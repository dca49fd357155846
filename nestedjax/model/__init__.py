"""`Model`: a design, with pure functions of its parameters and its response."""
