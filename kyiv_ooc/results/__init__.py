"""Export, scores and reports. They read a run directory, and know nothing of the search."""
