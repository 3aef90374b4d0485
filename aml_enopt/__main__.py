"""`python -m aml_enopt` is the `aml-enopt` command."""

from aml_enopt.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
