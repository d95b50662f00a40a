"""Attribute sets: randomized once, stored encrypted under pseudonyms."""
