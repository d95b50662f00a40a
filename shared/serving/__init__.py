"""The HTTP server and the worker process that each service runs.

Start at `app.py` for a request's way in, and at `worker.py` for how jobs run.
"""
