"""Reads a table of data, and makes a measure of its rows."""
