"""What both parties agree on, and the plumbing both use. Internal: the public API is `fairpremium`."""

VERSION = "0.2.0"
