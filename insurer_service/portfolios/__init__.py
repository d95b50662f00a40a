"""Uploaded policies, and the columns a spec takes from them."""
