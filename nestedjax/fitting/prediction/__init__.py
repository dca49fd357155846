"""Predictable functions: how they are built from the user's words, and their errors."""
