"""`python -m ehjax`."""

from ehjax.cli._main import main

if __name__ == "__main__":
    raise SystemExit(main())
