from kyiv_ooc.table.encoded import write_derived as write_derived  # to be deleted
