from kyiv_ooc.table.encoding.encoder import Spill as Spill  # to be deleted
