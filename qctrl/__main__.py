"""`python -m qctrl`."""

from qctrl.app.cli import entry

if __name__ == "__main__":
    entry()
