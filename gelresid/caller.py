"""The user's own frame, beyond the package's: where warnings point and formulas look for names."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def outside_frame() -> tuple[FrameType, int]:
    """Find the innermost caller outside the package, and its depth below our caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and _is_ours(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_ours(frame: FrameType) -> bool:
    # cached_property puts a frame of its own between two of ours.
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("gelresid", "functools")


def caller_variables() -> Mapping[str, Any]:
    """Give the local and global variables of the user's frame."""
    frame = outside_frame()[0]
    return ChainMap(frame.f_locals, frame.f_globals)
