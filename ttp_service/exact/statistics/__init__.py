"""Figures by group on an exact set, corrected for the noise.

Start at `groups.py`.
"""
