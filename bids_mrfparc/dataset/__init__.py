"""What is in the BIDS dataset: runs, confounds, events and lesions."""
