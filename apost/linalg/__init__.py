"""The engine: cell tensors, local solves, condensation and the global solve."""
