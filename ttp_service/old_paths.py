"""Where the modules of earlier releases are now. Their old import paths keep working."""

NEW_NAMES = {
    "ttp_service.audit": "ttp_service.audit_log",
    "ttp_service.numerics.channel": "ttp_service.noise.channel",
    "ttp_service.numerics.delivery": "ttp_service.results.delivery",
    "ttp_service.numerics.layout": "ttp_service.sums.layout",
    "ttp_service.numerics.measuring": "ttp_service.sums.measuring",
    "ttp_service.numerics.noise_range": "ttp_service.noise.noise_range",
    "ttp_service.numerics.overlap": "ttp_service.results.overlap",
    "ttp_service.numerics.released": "ttp_service.results.released",
    "ttp_service.numerics.rows": "ttp_service.sums.rows",
    "ttp_service.numerics.softmax": "ttp_service.sums.softmax",
    "ttp_service.numerics.sparse": "ttp_service.sums.sparse",
}
