"""Export, scores, report and protection. They read a run and know nothing of the search."""
