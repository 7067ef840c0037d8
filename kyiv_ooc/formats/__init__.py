"""One module or folder for each format, each giving the same typed blocks."""
