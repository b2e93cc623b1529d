"""Atlases, grids, resampling and transforms."""
