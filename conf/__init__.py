"""Hydra config groups, the typed schemas that they are checked against, and help texts."""
