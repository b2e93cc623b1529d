"""One folder for each analysis. They never import each other."""
