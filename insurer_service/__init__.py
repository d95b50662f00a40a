"""The insurer's service. Internal: the public API is `fairpremium`."""
