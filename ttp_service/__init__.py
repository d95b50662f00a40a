"""The trusted third party's service. Internal: the public API is `fairpremium`."""
