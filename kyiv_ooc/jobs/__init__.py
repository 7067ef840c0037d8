"""A checked request becomes work: open a run, search, and deliver the results."""
