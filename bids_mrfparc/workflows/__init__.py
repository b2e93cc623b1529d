"""Nipype wiring, and the steps that it connects."""
