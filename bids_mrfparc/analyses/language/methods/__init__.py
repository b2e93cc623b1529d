"""The mathematics of the side of language: arrays in, arrays out."""
