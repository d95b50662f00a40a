"""Aggregates by group, corrected for the noise."""
