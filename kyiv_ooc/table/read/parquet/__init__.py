"""The reader of Parquet files and folders. Only the wanted columns are read."""
