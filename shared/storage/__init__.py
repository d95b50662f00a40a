"""Databases, encrypted blobs and the queue of jobs.

Start at `database.py`. `jobs.py` explains how a job survives a crash.
"""
