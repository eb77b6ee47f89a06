"""The order in which the blocks of a model find starts for its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from gelresid.moments.blocks import MomentBlock, Positions


@dataclass(frozen=True, eq=False)
class Stage:
    """Blocks that together start the parameters at ``positions``, given those of earlier stages.

    Least squares can find the ``linear`` ones among them, given the others.
    """

    blocks: tuple[MomentBlock, ...]
    positions: Positions
    linear: Positions


def _nonlinear(blocks: Sequence[MomentBlock], moving: Positions) -> Positions:
    return frozenset().union(*(block.nonlinear(moving) for block in blocks))


def _stage(blocks: Sequence[MomentBlock], unknown: Positions, n_design: int) -> Stage:
    positions = unknown & frozenset().union(*(block.positions for block in blocks))
    linear = positions
    if _nonlinear(blocks, positions):
        # In a nonlinear equation the named parameters keep the starts that the user chose.
        design = frozenset(position for position in positions if position < n_design)
        linear = design - _nonlinear(blocks, design)
    return Stage(tuple(blocks), positions, linear)


def _sufficient(blocks: list[MomentBlock], unknown: Positions) -> list[MomentBlock] | None:
    """Find blocks with as many moments as unknown parameters, preferring linear ones."""
    for block in blocks:
        wanted = block.positions & unknown
        if block.instrumental and block.width >= len(wanted):
            return [block]
        within = [other for other in blocks if other.positions & unknown <= wanted]
        for group in ([other for other in within if not other.nonlinear(wanted)], within):
            if sum(other.width for other in group) >= len(wanted):
                return group
    return None


def order_stages(blocks: Sequence[MomentBlock], size: int, n_design: int) -> list[Stage]:
    """Order the blocks so that each stage has enough moments for the parameters it adds."""
    unknown, stages = frozenset(range(size)), []
    if len(blocks) == 1:
        return [_stage(blocks, unknown, n_design)]
    while waiting := [block for block in blocks if block.positions & unknown]:
        group = _sufficient(waiting, unknown)
        if group is None:
            # An equation short of instruments still brings its residual to the right size.
            stages += [_stage([b], unknown, n_design) for b in waiting if b.instrumental]
        stages.append(_stage(group or waiting, unknown, n_design))
        unknown -= stages[-1].positions
    return stages
