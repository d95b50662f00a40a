"""Quotes and named tariffs."""
