"""The numeric route: perturb, project by KL, evaluate the parameter, take the slope."""
