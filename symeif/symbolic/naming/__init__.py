"""Chooses which nuisances get a name, and what it is."""
