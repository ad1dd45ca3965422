"""States an EIF as a paper does: a short formula, its "where" list and its assumptions."""
