"""Estimators, guards and statistics that read S row by row."""
