"""Geometries in the xyz format, and the looser lists of atoms that people type."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import Atom
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers import xyz_comment
from gpuqmc._readers.frames import COUNT, Frame
from gpuqmc._readers.other_programs import refuse_other_programs
from gpuqmc._readers.text import excerpt, fault, plain
from gpuqmc._readers.xyz_atoms import (
    Row,
    first_coordinate,
    is_atom,
    may_be_atom,
    rows_of,
    uncommented,
)

MAX_ATOMS = 500
_CLOSEST = 0.05  # angstrom; nearer atoms are one atom typed twice
_ROUNDED_CHARGE = 0.02  # how far the sum of partial charges may be from a whole number
_ENDINGS = "end", "$end", "*", ">"


@dataclass(frozen=True)
class Geometry:
    atoms: list[Atom]  # in the unit that was asked for
    comment: str
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # all of its text but the atoms
    states_unit: bool = False
    charge: float | None = None  # as it states it
    moment: float | None = None  # the sum of its atoms' magnetic moments


def _is_first_atom(line: str, following: list[Row], expected: int) -> bool:
    """Whether the comment was left out. One of numbers, such as a box, is unlike the atoms."""
    rows = rows_of("", 0, line)
    if not is_atom(words := rows[0].words) or not following:
        return is_atom(words)
    if not words[0].isdigit():
        return len(following) < expected or len(words) == len(following[0].words)
    is_as_wide = len(words) == len(following[0].words)
    return is_as_wide and (len(following) < expected or following[0].words[0].isdigit())


def _rows(name: str, lines: list[str], first_line: int) -> list[Row]:
    """Not many more than the limit, so that a long file is soon refused."""
    rows: list[Row] = []
    for number, line in enumerate(lines, first_line):
        if len(rows) > 2 * MAX_ATOMS:
            break
        if uncommented(line):
            rows += rows_of(name, number, ";".join(line.split(";")[: 4 * MAX_ATOMS]))
    return rows


def _check_count(name: str, count: int) -> None:
    if count > MAX_ATOMS:
        raise InputError(f"{name}: it has more atoms than the limit of {MAX_ATOMS}")


def _parts(name: str, lines: list[str], first_line: int) -> tuple[list[Row], str, list[Row]]:
    """The rows that should each be an atom, the comment, and any text after the atoms."""
    if not (rows := _rows(name, lines, first_line)):
        raise InputError(f"{name}: there are no atoms in it")
    if not (count := COUNT.fullmatch(uncommented(rows[0].text))):
        _check_count(name, sum(may_be_atom(row.words) for row in rows))
        return rows, "", []
    start, expected = rows[0].line, int(count[1])
    _check_count(name, expected)
    comment = "".join(lines[start - first_line + 1 :][:1])
    following = [row for row in rows if row.line > start + 1]
    if _is_first_atom(comment, following, expected):
        comment, following = "", rows[1:]
    rows = following
    if not comment.strip() and len(rows) > expected and not may_be_atom(rows[0].words):
        comment = rows.pop(0).text  # after a blank line
    after = [row for row in rows[expected:] if uncommented(row.text).lower() not in _ENDINGS]
    has_more_atoms = any(may_be_atom(row.words) for row in after)
    if has_more_atoms and COUNT.fullmatch(uncommented(after[0].text)):
        cause = "a second geometry starts here: keep only one, or use 'curve'"
        raise fault(name, after[0].line, cause)
    if not 0 < expected <= len(rows) or has_more_atoms:
        raise fault(name, start, f"it announces {expected} atoms, but {len(rows)} lines follow")
    return rows[:expected], comment, after


def _check_widths(rows: list[Row]) -> None:
    for row in rows:
        if len(row.words) < 4:
            cause = "is not an element and its x, y and z"
            if xyz_comment.CHARGE_AND_MULTIPLICITY.fullmatch(row.text):
                cause = "seems to be a charge and a multiplicity: give those as options"
            raise fault(row.name, row.line, f"{excerpt(row.text)} {cause}")
    for row in rows:
        if len(row.words) != len(rows[0].words):
            cause = f"{excerpt(row.text)} has not the columns of line {rows[0].line}"
            raise fault(row.name, row.line, cause)


def _columns(name: str, rows: list[Row], comment: str, is_qm9: bool) -> xyz_comment.Columns:
    width, stated = len(rows[0].words), xyz_comment.stated_columns(name, comment)
    if stated is None or (width == 4 and (stated.species, stated.x) == (0, 1)):
        return xyz_comment.Columns(width, 0, 1 if is_qm9 else first_coordinate(rows), None, None)
    if width != stated.count or stated.x + 3 > width:
        cause = f"it has {width} columns, but the comment's Properties name {stated.count}"
        raise fault(name, rows[0].line, cause)
    return stated


def _check_distances(rows: list[Row], positions: np.ndarray) -> None:
    if close := KDTree(positions).query_pairs(_CLOSEST):
        one, other = (rows[atom] for atom in min(close))
        cause = f"this atom is at the place of the one on line {one.line}"
        raise fault(other.name, other.line, cause)


def _geometry(name: str, lines: list[str], unit: str, first_line: int) -> Geometry:
    rows, comment, after = _parts(name, lines, first_line)
    # QM9 has a charge after each z, and then the frequencies, SMILES and InChI.
    is_qm9 = bool(after) and after[-1].text.lstrip().startswith("InChI=")
    xyz_comment.refuse_periodic(name, comment)
    _check_widths(rows)
    columns = _columns(name, rows, comment, is_qm9)
    elements = [row.element(columns.species) for row in rows]
    positions = np.array([[row.number(columns.x + k) for k in range(3)] for row in rows])
    length, wanted = xyz_comment.stated_length(name, comment), xyz_comment.LENGTHS[unit]
    _check_distances(rows, positions * (length or wanted))
    places = (positions * ((length or wanted) / wanted)).tolist()

    def total(column: int | None) -> float | None:
        return None if column is None else sum(row.number(column, "a number") for row in rows)

    charge, notes = xyz_comment.stated_charge(comment), []
    if after and not is_qm9:
        line, text = after[0].line, excerpt(after[0].text)
        notes.append(f"{name}, line {line}: {text} follows the atoms, and is ignored with the rest")
    remarks = [found[1] for line in lines if (found := re.search("[#!](.*)", line))]
    return Geometry(
        [(element, (x, y, z)) for element, (x, y, z) in zip(elements, places, strict=True)],
        comment,
        tuple(notes),
        (comment, *(row.text for row in after), *remarks[: 2 * MAX_ATOMS]),
        states_unit=length is not None,
        charge=total(columns.charge) if charge is None else charge,
        moment=total(columns.moment),
    )


def parse_geometry(name: str, text: str, unit: str = "angstrom", first_line: int = 1) -> Geometry:
    """`unit` is that of the atoms that are returned, and the file's unless it states its own."""
    text = plain(text)
    try:
        return _geometry(name, text.split("\n"), unit, first_line)
    except InputError:
        refuse_other_programs(name, text)
        raise


def _refuse_doubts(name: str, geometry: Geometry, options: SystemOptions) -> None:
    doubts = {
        "unit": (xyz_comment.hints_at_bohr, geometry.states_unit, "bohr, or to angstrom"),
        "charge": (xyz_comment.hints_at_a_charge, geometry.charge is not None, "its charge, or 0"),
    }
    for option, (hints, is_stated, values) in doubts.items():
        is_open = getattr(options, option) is None and not is_stated
        if is_open and (remark := next(filter(hints, geometry.remarks), None)):
            raise InputError(
                f"{name}: it says {excerpt(remark)}, which leaves its {option} in doubt: set the "
                f"option '{option}' to {values}"
            )


def read_geometry(frame: Frame, options: SystemOptions) -> tuple[Geometry, SystemOptions]:
    """Also the options, with the charge that the geometry states unless they set one."""
    name = frame.name
    geometry = parse_geometry(name, frame.text, options.unit or "angstrom", frame.first_line)
    _refuse_doubts(name, geometry, options)
    if options.charge is not None or geometry.charge is None:
        return geometry, options
    if abs(geometry.charge - (charge := round(geometry.charge))) > _ROUNDED_CHARGE:
        raise InputError(
            f"{name}: it has a charge of {geometry.charge:.4g}, which is no whole number: set the "
            "option 'charge'"
        )
    note = f"{name}: its charge is taken as {charge:+}, as it states; 'charge' sets another"
    warnings = (*geometry.warnings, *[note] * bool(charge))
    return replace(geometry, warnings=warnings), replace(options, charge=charge)


def spin_warnings(name: str, geometry: Geometry, options: SystemOptions, spin: int) -> list[str]:
    """The run finds and reports its own state, but the file may show that another was meant."""
    if options.spin is not None or options.multiplicity is not None:
        return []
    if xyz_comment.hints_at_another_spin(geometry.comment, spin):
        sign = f"its comment is {excerpt(geometry.comment)}"
    elif geometry.moment and round(abs(geometry.moment)) != spin:
        sign = f"its magnetic moments add up to {geometry.moment:.3g}"
    else:
        return []
    return [f"{name}: {sign}, but the option 'spin' is not set, so it is {spin}"]
