"""The mathematics of Nandakumar 2018 and its baselines: arrays in, arrays out."""
