"""The mathematics of preprocessing: arrays in, arrays out."""
