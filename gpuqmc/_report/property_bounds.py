"""What a stored state knows of its properties' distance from FCI."""

from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.property_bound import Excess, PropertyBounds


def property_bounds(snapshot: Snapshot) -> PropertyBounds | None:
    climb = snapshot.state.climb
    if climb is None or snapshot.facts.unrestricted:
        return None
    return PropertyBounds.of(snapshot.density, snapshot.facts.electrons, climb.bounds(), climb.gap)


def lacks_properties(snapshot: Snapshot) -> bool:
    """Whether a ladder is short of the accuracy that was asked of one."""
    if not (snapshot.state.climb and snapshot.settings.bounds_properties):
        return False
    return Excess.of(property_bounds(snapshot), snapshot.settings).now > 1
