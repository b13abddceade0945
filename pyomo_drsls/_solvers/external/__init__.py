"""Other programs that solve the extensive model, each in a process of its own."""

from ..._libraries import import_pyomo_then_scipy

import_pyomo_then_scipy()
