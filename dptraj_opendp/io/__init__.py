"""Read trajectories from files and tables, and write synthetic ones.

The guarantee starts at the files under a `Schema` that the trusted readers support, and otherwise
at the trajectories that `read` returns. Reports, warnings and guesses are never private.
"""

import lazy_loader

# `__init__.pyi` lists the names. Each is imported on first use, so a run loads only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
