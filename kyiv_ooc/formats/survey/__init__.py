"""The files of Stata, SPSS and SAS. Each program has a module; `common` serves all."""
