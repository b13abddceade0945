"""Second-order cone programs, and the solver of the calibrated bound."""
