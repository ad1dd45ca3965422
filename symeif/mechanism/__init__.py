"""A model at a law: whether the law is in it, the values of its unknowns there, and its sieves."""
