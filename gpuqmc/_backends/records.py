"""The structs of kernels/records.h as ctypes, read from the header so the two cannot differ."""

import ctypes
import re
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from _gpuqmc_kernels import portable

KERNEL_SOURCE = Path(portable.__file__).parent / "source"

SCALARS: Mapping[str, Any] = MappingProxyType(
    {
        "u8": ctypes.c_uint8,
        "i32": ctypes.c_int32,
        "u32": ctypes.c_uint32,
        "i64": ctypes.c_int64,
        "u64": ctypes.c_uint64,
        "float": ctypes.c_float,
        "double": ctypes.c_double,
    }
)
_FIELD = re.compile(r"(?:const )?(\w+)(\*?) (\w+)(?:\[(\d+)\])?")
_HEADER = re.sub(r"//.*", "", (KERNEL_SOURCE / "records.h").read_text())


def _read_structs() -> dict[str, Any]:
    structs: dict[str, Any] = {}
    for name, body in re.findall(r"struct (?:alignas\(\d+\) )?(\w+) \{(.*?)\};", _HEADER, re.S):
        layout, pointees = [], {}
        for declaration in body.split(";")[:-1]:
            match = _FIELD.fullmatch(declaration.strip())
            if match is None:
                raise SyntaxError(f"records.h: cannot read '{declaration.strip()}' in {name}")
            type_name, pointer, field, length = match.groups()
            kind = SCALARS.get(type_name) or structs[type_name]
            if pointer:
                pointees[field], kind = kind, ctypes.c_void_p
            layout.append((field, kind * int(length) if length else kind))
        # Without __slots__, a misspelt field would be set in silence.
        members = {"_fields_": layout, "__slots__": (), "pointees": pointees}
        structs[name] = type(name, (ctypes.Structure,), members)
    return structs


STRUCTS: Mapping[str, Any] = MappingProxyType(_read_structs())


def constant(name: str) -> int:
    return int(re.findall(rf"constexpr int {name} = (-?\d+);", _HEADER)[0])


def dtype(struct: str) -> np.dtype[Any]:
    return np.dtype(STRUCTS[struct])


def as_bytes(records: np.ndarray) -> np.ndarray:
    """An array of structs as rows of bytes, the form in which every backend can hold it."""
    return records.reshape(-1).view(np.uint8).reshape(-1, records.dtype.itemsize)


WEIGHT_UNIT = 2.0 ** -constant("kWeightBits")
SUMS = tuple(name for name, _ in STRUCTS["Sums"]._fields_)
PEAKS = tuple(name for name, _ in STRUCTS["Peaks"]._fields_)
