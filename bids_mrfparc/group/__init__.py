"""The group level's frame: finds participants, and asks each analysis for its summary."""
