"""Fit jobs: sealed routes, their store, and the cluster."""
