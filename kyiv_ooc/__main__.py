"""`python -m kyiv_ooc` is the `kyiv-ooc` command."""

from kyiv_ooc.cli import main

if __name__ == "__main__":
    main()
