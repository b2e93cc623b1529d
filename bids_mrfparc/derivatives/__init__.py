"""Names, sidecars and atomic writes of the output folder."""
