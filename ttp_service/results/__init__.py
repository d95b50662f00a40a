"""What leaves the TTP after a fit: checked, rounded, and with its errors as random draws.

Start at `delivery.py`.
"""
