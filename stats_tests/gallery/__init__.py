"""Each mechanism here is the shipped code with one mistake deliberately patched in.

The auditor runs on them exactly as it does on the real one, and is told nothing.
"""

from gallery import afterwards, choices, counting, entry_points, ledgers, noises
from gallery.planting import GALLERY

__all__ = ["GALLERY", "afterwards", "choices", "counting", "entry_points", "ledgers", "noises"]
