"""The Pyomo model and its export."""

from .._libraries import import_pyomo_then_scipy

import_pyomo_then_scipy()
