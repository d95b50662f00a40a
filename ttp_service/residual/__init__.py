"""The default estimator and its evidence, from public rows and a *measure* function. It never sees S."""
