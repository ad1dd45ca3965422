"""The numeric route: perturb, project by KL, evaluate the parameter, take the slope."""

from .projection import fit_arms, fit_hazards  # noqa: F401 (they register their rules)
