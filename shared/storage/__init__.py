"""Databases, encrypted blobs and leased jobs."""
