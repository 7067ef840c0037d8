"""Writing Stata and SPSS files, through pyreadstat."""
