"""Fit jobs: sealed routes, guards, budget and the worker's steps."""
