"""What a run computed, how, on what and when."""

from typing import Any

from gpuqmc._options.settings import METHOD_OPTIONS
from gpuqmc._runs.snapshot import Snapshot

# An old run file lacks some.
_KEYS = (
    *("system", "geometry", "sha256", "basis", "ecp", "charge", "frozen", "active"),
    *("potentials", "hamiltonian", "electrons", "orbitals", "options", "versions", "saved"),
)


def provenance_of(run: Snapshot) -> dict[str, Any]:
    facts, settings = run.facts, run.settings
    sizes = {"system": facts.system, "electrons": sum(facts.electrons), "orbitals": facts.orbitals}
    found: dict[str, Any] = dict.fromkeys(_KEYS) | sizes | facts.provenance
    # The options are those that `run` would take.
    left_out = ("output", "overwrite", *(METHOD_OPTIONS if settings.accuracy else ()))
    own = {name: getattr(settings, name) for name in settings.names() if name not in left_out}
    return {
        "version": (found["versions"] or {}).get("gpuqmc"),
        **found,
        "options": (found["options"] or {}) | own,
        "backend": facts.backend,
        "hardware": facts.hardware,
        "ranks": facts.ranks,
        "started": run.clock.started,
        "seconds": run.clock.seconds,
    }
