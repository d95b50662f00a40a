"""Keys, certificates, envelopes, tokens and pseudonyms."""
