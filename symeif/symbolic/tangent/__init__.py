"""The closed forms of the blocks' tangent spaces, and the projection onto them."""

from . import arm_scores, hazard_scores  # noqa: F401 (they register their rules)
