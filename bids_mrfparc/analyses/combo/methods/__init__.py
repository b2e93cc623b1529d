"""The mathematics of Fox 2016: arrays in, arrays out."""
