"""`python -m msestimate` is the `msestimate` command."""

from msestimate.cli import app

if __name__ == "__main__":
    app(prog_name="msestimate")
