"""Functional networks, refined to the patient (Nandakumar 2018)."""
