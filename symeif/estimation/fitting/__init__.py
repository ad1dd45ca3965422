"""Fits a formula's nuisances with learners, on held-out rows."""
