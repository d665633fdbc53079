"""Terms f_i, each with its value and its proximal map."""

from ._entrywise import box, elastic_net, l0, l1, mcp, nonnegative
from ._term import Term

__all__ = ["Term", "box", "elastic_net", "l0", "l1", "mcp", "nonnegative"]
