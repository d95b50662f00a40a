"""A model's report, first as figures in JSON and then as a page.

Start at `figures.report_figures`.
`page.py` fills in the templates, also for a comparison, and `trend.py` for a model's reviews.
"""
