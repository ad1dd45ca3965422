"""The rules that restate a parameter and a model in the observed variables."""
