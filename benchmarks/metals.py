"""The atoms from Sc to Zn and their hydrides, from only a geometry and def2-SVP.

    python benchmarks/metals.py [NAME ...] [--search]

Our SCF and term stand beside those of a wide search by PySCF alone, whose results are kept in
metals.json. `--search` repeats that search, and stores it. The evidence for the lowest term is
CCSD(T) on each solution within 0.1 hartree of the lowest SCF, which leaves out the quintet of MnH.
It is unreliable for the quartet of FeH, in which no determinant dominates. `next` is how far the
next term lies above, and `doubt` is how far gpuqmc thinks that another may lie below, both in mHa.
"""

import argparse
import json
import re
import time
from pathlib import Path
from typing import Any

from metals_search import BASIS, wide_search

from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system

STORED = Path(__file__).with_suffix(".json")


def compared(name: str, entry: dict[str, Any]) -> bool:
    began = time.process_time()
    system = load_system(entry["atoms"], SystemOptions(basis=BASIS))
    seconds, term, ours = (
        time.process_time() - began,
        system.term,
        system.energy_of(system.reference),
    )
    ranked = sorted((s for s in entry["solutions"] if "ccsd_t" in s), key=lambda s: s["ccsd_t"])
    best = ranked[0]
    lowest = min(s["scf"] for s in entry["solutions"] if s["multiplicity"] == term.multiplicity)

    def is_other_term(solution: dict[str, Any]) -> bool:
        """Components of one term, and its mixtures in real orbitals, are left out."""
        is_atom = "\nH " not in entry["atoms"]
        is_alike = is_atom or solution["irrep"][0] == best["irrep"][0] == "B"
        has_other_d = abs(solution["d_electrons"] - best["d_electrons"]) > 0.5
        return solution["multiplicity"] != best["multiplicity"] or has_other_d or not is_alike

    gaps = [f"{1e3 * (s['ccsd_t'] - best['ccsd_t']):.0f}" for s in ranked[1:] if is_other_term(s)]
    # Degenerate components have other irreps, so a term is known by its spin and its SCF energy.
    is_right = term.multiplicity == best["multiplicity"] and ours < min(lowest, best["scf"]) + 1e-6
    print(
        f"{name:4} {ours:14.7f} {lowest:14.7f} {entry['starts']:6}"
        f" {term.multiplicity}{term.irrep:4}"
        f" {best['multiplicity']}{best['irrep']:6} {(gaps or ['-'])[0]:>4} {1e3 * term.doubt:6.1f}"
        f" {seconds:6.1f}  {'agrees' if is_right else 'DIFFERS'}",
        flush=True,
    )
    return bool(is_right)


def main() -> None:
    stored = json.loads(STORED.read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(stored))
    parser.add_argument("--search", action="store_true")
    arguments = parser.parse_args()
    if arguments.search:
        for name in arguments.names:
            stored[name] |= wide_search(stored[name]["atoms"])
        STORED.write_text(re.sub(r"\n {4}|\n {3}(?=\})", " ", json.dumps(stored, indent=1)) + "\n")
    print("            our SCF    wide search starts ours  CCSD(T) next  doubt  CPU s")
    agreed = [compared(name, stored[name]) for name in arguments.names]
    raise SystemExit(not all(agreed))


if __name__ == "__main__":
    main()
