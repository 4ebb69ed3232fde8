"""The default method is one weighted, non-negative, regularised fit of one sky to all frames.

`build` measures a model of each frame in pilot fits, and returns a `method.Joint`. That minimises
`terms.Objective` by `fista`, under weights and penalties that `continuation` estimates. The module `results`
then makes the output's images.
"""
