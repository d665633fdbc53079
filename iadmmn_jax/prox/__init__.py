"""Terms f_i and g, each with its value and its proximal map."""

from ._entrywise import box, elastic_net, equal_to, hinge, l0, l1, mcp, nonnegative, pinball
from ._groups import group_l2, l2_ball, nuclear_norm, orthonormal
from ._sets import projection, simplex, top_k
from ._term import Term

__all__ = [
    "Term",
    "box",
    "elastic_net",
    "equal_to",
    "group_l2",
    "hinge",
    "l0",
    "l1",
    "l2_ball",
    "mcp",
    "nonnegative",
    "nuclear_norm",
    "orthonormal",
    "pinball",
    "projection",
    "simplex",
    "top_k",
]
