"""ML and REML from log det H and Q, their derivatives, and the constrained solver."""
