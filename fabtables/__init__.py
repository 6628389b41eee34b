"""FAB (Frequentist, Assisted by Bayes) intervals for small areas' rates, ratios and means."""

import lazy_loader as _lazy_loader

__version__ = "0.5.0"

# __init__.pyi lists the public names. Each is imported on first use, so that `fabtables --help`
# loads no numerical library.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
