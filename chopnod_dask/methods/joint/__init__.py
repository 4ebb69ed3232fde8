"""The default method is one weighted, non-negative, regularised fit of one sky to all frames.

`build.build_joint` measures a model of each frame in pilot fits, and returns a `method.Joint`. That minimises
`fit.objective.Objective` by `fit.fista`, under weights and penalties that `fit.continuation` estimates. The
module `results` then makes the output's images.
"""
