"""The symbolic route: differentiate the parameter, then linearise the projection."""
