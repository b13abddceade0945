"""Compare the two modes: ``drsls compare``, by default on the unstable example."""

from pyomo_drsls._cli.main import run_on_example

if __name__ == "__main__":
    raise SystemExit(run_on_example("compare"))
