"""Raw scans to the inputs that fMRIPrep would give."""
