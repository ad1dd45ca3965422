"""Integrals over many variables, by randomised quasi-Monte Carlo."""
