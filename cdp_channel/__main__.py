"""`python -m cdp_channel` is the `cdp-channel` command."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
