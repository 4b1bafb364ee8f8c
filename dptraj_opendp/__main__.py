"""`python -m dptraj_opendp` is the command `dptraj`."""

from dptraj_opendp.cli import main

if __name__ == "__main__":
    main()
