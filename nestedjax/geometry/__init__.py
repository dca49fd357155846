"""Subspaces of a design: spans, strata, canonical forms and clusters."""
