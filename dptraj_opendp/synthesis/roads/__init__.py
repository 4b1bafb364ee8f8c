"""Move synthetic trips onto a public road network. This needs the `geo` extra.

Each trip, as it would be without roads, is the *reference line* of its route. `network` builds the
graph, and `reference_lines` finds where such a line leaves the roads or turns. `following` leads a
route through those places, one leg at a time, by the A* of `search`. `residuals` compares routes
with the noisy map of traffic, and `router` fits the roads' costs to it.

Distances are in metres on a flat map of the box. The constants of this package were tuned on San
Francisco and Porto, unless they say otherwise.
"""
