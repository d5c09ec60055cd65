"""The Fortran namelist at the top of an FCIDUMP."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from gpuqmc._errors import InputError
from gpuqmc._readers.text import excerpt, fault, plain

MAX_LENGTH = 200_000  # characters; far more than the labels of 512 spin orbitals take
_MAX_REPEAT = 10_000
START = re.compile(r"^[^!#\n]*?[&$][ \t]*FCI\w*", re.I | re.M)
# With its value first, or last as some programs have it.
BARE_RECORD = re.compile(
    r"\s*+(?:(?:\([^()]*+\)|[-+\d]*+\.[^\s,]*+)(?:[\s,]++\d++){4}"
    r"|(?:[1-9]\d*+[\s,]++){4}[-+\d]*+\.\S*+|(?:0[\s,]++){4}[-+\d]*+\.\S*+)\s*+"
)
_TOKEN = re.compile(
    r"""[\s,;]+ | [!#][^\n]*
      | (?P<end> [&$][ \t]*END\b | [&$/] )
      | (?P<key> [A-Z]\w*(?:\([^()=\n]*\))? ) \s*=
      | (?P<value> '[^'\n]*' | "[^"\n]*" | [^\s,;!#&$/=]+ )
      | (?P<stray> = )""",
    re.I | re.X,
)
# Fortran skips the rest of the header's last line. A key or a record there must not be lost.
_REMARK = re.compile(r"\A(?![ \t]*[-+.0-9]|[^\n]{0,200}?(?:[ \t,]+[0-9]+){4})[^=\n]{1,200}(?=\n)")
_INTEGER = re.compile(r"(?:([0-9]{1,9})\*)?([+-]?[0-9]{1,18})(?:\.0*)?")


@dataclass(frozen=True)
class Header:
    path: Path
    words: dict[str, list[str]] = field(default_factory=dict)  # by key, in upper case
    lines: dict[str, int] = field(default_factory=dict)
    text: str = ""  # as it was laid out, with the first records

    def fault(self, key: str, cause: str) -> InputError:
        return fault(self.path, self.lines[key], cause)

    def integers(self, key: str) -> list[int] | None:
        """None if the key is absent or holds anything else. `3*1` is 1, 1, 1."""
        values: list[int] = []
        for word in self.words.get(key, ()):
            parts = _INTEGER.fullmatch(word)
            if not parts or len(values) + int(parts[1] or 1) > _MAX_REPEAT:
                return None
            values += [int(parts[2])] * int(parts[1] or 1)
        return values or None

    def integer(self, key: str) -> int | None:
        if key not in self.words:
            return None
        values = self.integers(key)
        if values is None or len(values) != 1:
            found = excerpt(" ".join(self.words[key]))
            raise self.fault(key, f"{key} must be one whole number, not {found}")
        return values[0]

    def flag(self, key: str) -> bool:
        word = " ".join(self.words.get(key, ["F"]))
        if not re.fullmatch(r"\.?(T|TRUE|F|FALSE)\.?|[0-9]", word, re.I):
            raise self.fault(key, f"{key} must be .TRUE. or .FALSE., not {excerpt(word)}")
        return word.lstrip(".")[0] not in "Ff0"


def read_header(path: Path, stream: TextIO) -> tuple[Header, str, int]:
    """Also returns the text that was read beyond the header, and the line that it starts on."""
    text = plain(stream.read(MAX_LENGTH))
    start = START.search(text)
    if not start:
        found = f"it starts with {excerpt(text[:200])}" if text.strip() else "it is empty"
        advice = "; the name of a job file must end in .toml" * ("=" in text[:2000])
        if any(BARE_RECORD.fullmatch(line[:200]) for line in text.split("\n", 100)[:100]):
            advice = (
                ". It has integrals, but no header: put one like '&FCI NORB=6,NELEC=4,MS2=0 /' "
                "above records 'value i j k l', in chemists' order and with orbitals from 1"
            )
        raise InputError(
            f"{path}: not an FCIDUMP, which starts with &FCI, nor a fort.55 or a geometry "
            f"({found}){advice}"
        )
    header = Header(path, text=text[start.start() :])
    first = line = 1 + text.count("\n", 0, start.end())
    entries: list[tuple[str, int, list[str]]] = []
    for token in _TOKEN.finditer(text, start.end()):
        if token["end"]:
            for key, key_line, words in entries:
                if header.words.setdefault(key, words) != words:
                    raise fault(path, key_line, f"{key} is given twice, with different values")
                header.lines[key] = key_line
            return header, _REMARK.sub("", text[token.end() :], count=1), line
        if token["key"]:
            entries.append((token["key"].upper().removesuffix("(1)"), line, []))
        elif token["value"] and entries:
            entries[-1][2].append(token["value"])
        elif token["value"] or token["stray"]:
            raise fault(path, line, f"expected KEY=value in the header, not {excerpt(token[0])}")
        line += token[0].count("\n")
    raise fault(path, first, "the header is cut off, or is not closed by &END or /")
