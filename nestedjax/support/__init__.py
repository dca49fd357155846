"""Wording of messages, checks of arguments, and limits. Nothing here imports JAX."""
