"""``M`` is the certain part plus cuts below the second stages, and the metric is a box.

The backward step minimizes that model within the box around Z. The forward step is the pass over
the scenarios at Y, whose cuts go into ``M``: it moves X to Y if the cost fell, and else leaves X.
"""

from monoincl.solvers.splittings.cuts.rounds import Cuts, has_second_stages

__all__ = ["Cuts", "has_second_stages"]
