"""Generate trajectories from a synopsis and a seed. This is post-processing, with no private data.

`generate` runs the stages in turn:

1. `fitted` or `paper` draws paths of grid cells.
2. `placement` puts a point in each cell, or `streets` draws lines that follow the fine maps.
3. `roads` moves the lines onto a public road network, if one is given.
4. `timing` gives them times, if those were measured.

Each constant says where its value comes from. A "tuned" one was chosen, together with the others of
its stage, by the scores on the data sets that it names, so expect less on other data. A "judgement"
was not chosen by any score that is on record.
"""
