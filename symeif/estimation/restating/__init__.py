"""Restates a model and a formula in what learners can fit."""
