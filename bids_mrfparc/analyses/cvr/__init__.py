"""Vasoreactivity from ASL under CO2 (Vincent 2013)."""
