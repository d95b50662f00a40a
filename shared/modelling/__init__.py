"""Designs, loss families, solvers and tariffs, as functions over arrays."""
