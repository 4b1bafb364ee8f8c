"""Look for violations of a privacy claim: this package's, or that of any mechanism of yours.

An audit can refute a claim but never prove one, so each result says what it could have seen.
"""

import lazy_loader

# `__init__.pyi` lists the names. Each is imported on first use, as pytest loads the plugin here.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
