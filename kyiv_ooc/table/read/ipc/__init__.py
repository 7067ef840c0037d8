"""The reader of Arrow files and streams. Only the wanted columns are read."""
