"""The run directory: manifest, HDF5 shards, and the only code that writes durably."""
