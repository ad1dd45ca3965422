"""The KL projection of a measure into a model: one module for each way to find it."""
