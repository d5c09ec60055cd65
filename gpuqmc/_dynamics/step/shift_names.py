"""The kinds of shift, by their names in a `Scheme`."""

from types import MappingProxyType

from gpuqmc._dynamics.step.linked_shift import LinkedShift
from gpuqmc._dynamics.step.shift_kinds import AdaptiveShift, FollowingOffset, ShiftKind

SHIFT_KINDS = MappingProxyType(
    {
        "full": ShiftKind,
        "initiator": ShiftKind,
        "adaptive-shift": AdaptiveShift,
        "following-offset": FollowingOffset,
        "linked": LinkedShift,
    }
)
