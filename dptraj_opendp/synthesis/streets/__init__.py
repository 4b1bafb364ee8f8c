"""Turn paths of cells into lines that follow the fine maps, without any road network.

The fine maps are noisy images, far finer than the grid, of where trips end and where they travel.
The constants of this package were tuned on San Francisco and Porto, unless they say otherwise.
"""
