"""Loading Pyomo and SciPy together without the second that scipy.stats would take."""

import sys


def import_pyomo_then_scipy() -> None:
    """Call this before either is imported; afterwards it does no harm, and no good.

    Pyomo hooks the import of SciPy to load scipy.stats, integrate and spatial, which we never
    use. With the hook out of the way for this one import, Pyomo loads them if it needs them.
    """
    if "scipy" in sys.modules:
        return
    import pyomo.common.dependencies as hooks

    finders = sys.meta_path
    sys.meta_path = [x for x in finders if type(x).__module__ != hooks.__name__]
    try:
        import scipy  # noqa: F401
    finally:
        sys.meta_path = finders
