"""Graphs that have the value of another, or its slope, and cost less or lose fewer digits."""
