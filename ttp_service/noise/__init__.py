"""The noise between a person's true level and the stored one. It holds nobody's attribute.

Start at `channel.py`.
"""
