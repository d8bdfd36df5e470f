"""The feasible set or penalty of a problem, with its mirror map.

A geometry treats all leaves of a pytree as one vector. Sets have a `project` method.
"""

from jaxagd.geometry._base import ConvexSet, Geometry, euclidean
from jaxagd.geometry._box import box
from jaxagd.geometry._custom import from_mirror_map, from_projection, from_prox
from jaxagd.geometry._entropic import entropic_simplex
from jaxagd.geometry._l1_ball import l1_ball
from jaxagd.geometry._l1_penalty import l1_penalty
from jaxagd.geometry._l2_ball import l2_ball
from jaxagd.geometry._metric import metric
from jaxagd.geometry._simplex import simplex

__all__ = [
    "ConvexSet",
    "Geometry",
    "box",
    "entropic_simplex",
    "euclidean",
    "from_mirror_map",
    "from_projection",
    "from_prox",
    "l1_ball",
    "l1_penalty",
    "l2_ball",
    "metric",
    "simplex",
]
