"""The compiled loops that choose which cells to blank."""
