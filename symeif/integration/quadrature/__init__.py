"""Where the nodes of an integral go, and how many there are."""
