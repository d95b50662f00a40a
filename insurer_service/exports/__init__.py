"""Ratings in the formats that rating engines load."""
