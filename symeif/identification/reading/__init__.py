"""Reads what a model with hidden variables says: what is seen, and what is independent."""
