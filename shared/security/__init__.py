"""Keys, certificates, sealed envelopes and pseudonyms.

Start at `envelope.py`, which seals every message between the two services.
"""
