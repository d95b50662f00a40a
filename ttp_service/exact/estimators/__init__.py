"""Heads, group shares and the noise rate, from privatized attributes."""
