"""Starts both services on this machine, with new keys and credentials.

Start at `launcher.launch`.
"""
