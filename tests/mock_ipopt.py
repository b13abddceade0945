"""A stand-in for the ipopt executable: AMPL's .nl and .sol protocol around CasADi's Ipopt.

MOCK_IPOPT in the environment makes it misbehave: "abort", "hang", "garbage" or "no-library".
"""

import os
import sys
import time
from pathlib import Path


def solve(stub, words):
    import casadi

    nl = casadi.NlpBuilder()
    nl.import_nl(str(stub))
    program = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    options = {key: number_or_word(x) for key, x in (word.split("=") for word in words)}
    solver = casadi.nlpsol("mock", "ipopt", program, {"ipopt": options, "expand": True})
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    duals, values = found["lam_g"].elements(), found["x"].elements()
    code, verdict = (
        (0, "Optimal Solution Found")
        if solver.stats()["success"]
        else (200, "Converged to a locally infeasible point. Problem may be infeasible.")
    )
    lines = [f"Ipopt 3.14.0: {verdict}", "", "Options", 3, 1, 1, 0]
    lines += [len(duals), len(duals), len(values), len(values), *duals, *values, f"objno 0 {code}"]
    return "".join(f"{line}\n" for line in lines)


def number_or_word(text):
    if text.isdigit():
        return int(text)
    return float(text) if text[0].isdigit() else text


def main(words):
    fault = os.environ.get("MOCK_IPOPT")
    if fault == "no-library":
        print("error while loading shared libraries: libgfortran.so.5", file=sys.stderr)
        sys.exit(127)
    if words == ["-v"]:
        print("Ipopt 3.14.0 (mock), ASL(20190605)")
        return
    if fault == "abort":
        print("MUMPS ran out of memory", flush=True)
        os.abort()
    if fault == "hang":
        # Tell the test which process must be gone afterwards.
        Path(os.environ["MOCK_IPOPT_PID"]).write_text(str(os.getpid()))
        time.sleep(120)
    assert words[1] == "-AMPL"
    stub = Path(words[0])
    stub.with_suffix(".sol").write_text("Ipopt" if fault == "garbage" else solve(stub, words[2:]))


if __name__ == "__main__":
    main(sys.argv[1:])
