"""Reads one factor of a law, and checks that it is a distribution."""
