"""What is in the BIDS dataset, and the readers for its files."""
