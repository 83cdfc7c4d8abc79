"""The compiled Gibbs engine.

A chain's state is one flat array (`arena`), seen through the named tuples of `state`. An iteration
is a list of small compiled updates (`schedule`), which a Numba loop calls in turn (`chain`). Only
the updates that a model needs are ever compiled. docs/methods.md has the equations that they cite.
"""

from hetgen.engines.gibbs.run import sample

__all__ = ["sample"]
