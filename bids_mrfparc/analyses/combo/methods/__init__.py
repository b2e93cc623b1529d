"""The mathematics of Fox 2016: arrays in, arrays out. A node is a voxel or a vertex."""
