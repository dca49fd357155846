"""A formula's text and named columns to arrays."""
