"""The mathematics of Vincent 2013: arrays in, arrays out."""
