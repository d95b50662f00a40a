"""The evidence report: figures first, then their HTML."""
