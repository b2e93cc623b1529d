"""The mathematics of reactivity from BOLD: arrays in, arrays out."""
