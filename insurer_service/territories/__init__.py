"""What a file of areas adds to the territory: positions, which smooth its prices, and populations.

Start at `areas.py`, which reads the file, and `matching.py`, which joins it to the policies. Before the fit,
`prepared.py` merges thin territories with their neighbours, and rounds the populations for the TTP. After the fit,
`smoothing.py` refits each territory under the prior in `field.py`, and `pricing/smoothed.py` puts that into the tariff.
docs/method.md has the method.
"""
