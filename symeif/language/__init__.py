"""Variables, operators, their calculus and their printing. Nothing here knows a law."""
