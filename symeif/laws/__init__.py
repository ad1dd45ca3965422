"""Laws, kernels, and the evaluation of an expression under a law."""
