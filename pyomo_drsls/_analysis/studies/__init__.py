"""Work made of many solves: baselines, sweeps and the paper's experiment."""

from ..._libraries import import_pyomo_then_scipy

import_pyomo_then_scipy()
