"""The files of Stata, SPSS and SAS. Each program has a module; `reader` and `writer` serve all."""
