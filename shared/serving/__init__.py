"""The HTTP server and the worker process."""
