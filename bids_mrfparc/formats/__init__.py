"""One reader for each kind of file: names, text, tables, JSON, images and surfaces."""
