"""``python -m pp_reduce`` is the same as ``pp-reduce``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
