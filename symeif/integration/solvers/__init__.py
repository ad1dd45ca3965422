"""Roots of equations, and linear systems."""
