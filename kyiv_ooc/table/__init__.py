"""Files and data frames in, encoded rows out."""
