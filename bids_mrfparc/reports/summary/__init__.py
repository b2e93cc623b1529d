"""The one-page summary: what a surgeon needs of one visit, as HTML and as PDF."""
