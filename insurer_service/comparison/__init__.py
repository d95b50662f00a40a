"""Compares two models on one portfolio.

Start at `figures.compare`. `pair.py` finds the policies that both models price.
"""
