"""The command line, built from the fields of the settings."""

import argparse
import os
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from gpuqmc._errors import InputError
from gpuqmc._options.calls import ResumeCall, RunCall, ScanCall
from gpuqmc._options.option import Options
from gpuqmc._options.parsers import suggestion, switch
from gpuqmc._options.settings import PROPERTY_ACCURACIES
from gpuqmc._versions import versions

DESCRIPTION = "Near-exact molecular energies with an error bound, by FCIQMC on a CPU or GPU."
SYSTEM = (
    "an FCIDUMP, TREXIO or fort.55 file, a geometry, a TOML job file, or n2, butadiene or benzene"
)
# The options as the help lists them, with their placeholders.
GROUPS = {
    "most runs need only these": {
        "accuracy": "ENERGY", "tolerance": "ENERGY", "basis": "NAME|FILE", "frozen": "N|auto",
        "active": "ELECTRONS,ORBITALS", "max_time": "TIME", "output": "PATH",
    },
    "the molecule and its state": {
        "charge": "N", "unit": "UNIT", "multiplicity": "M", "irrep": "IRREP", "states": "N",
        "spin": "MS2", "electrons": "N", "reference": "ORBITALS", "spin_pairs": "",
        "irrep_nelec": "IRREP:N,...", "relativistic": "x2c|none", "cartesian": "",
    },
    "properties": {
        "properties": "", "density_matrices": "", "dipole_accuracy": "DEBYE",
        "occupation_accuracy": "ELECTRONS",
    },
    "at a set population, with no bound": {
        "walkers": "N", "method": "NAME", "initiator_threshold": "WALKERS", "tau": "STEP",
        "core_size": "N", "trial_size": "N", "core_delay": "STEPS", "shift_offset": "HARTREE",
        "unit_weights": "", "steps": "N", "target_error": "ENERGY",
    },
    "the machine": {
        "backend": "NAME", "threads": "N", "seed": "N", "generator": "NAME", "overwrite": "",
        "checkpoint_seconds": "TIME",
    },
}  # fmt: skip
EXAMPLES = """examples:
  gpuqmc run n2
  gpuqmc run water.xyz --basis cc-pvdz --frozen auto --accuracy 0.3kcal/mol
  gpuqmc run benzene.xyz --basis cc-pvdz --active 18,30
  gpuqmc run *.xyz --basis cc-pvdz --frozen auto --output set
  gpuqmc run FCIDUMP --multiplicity 3 --max-time 2h
  gpuqmc run butadiene --walkers 1e7 --initiator-threshold 10"""
SPELLINGS = {"analyze": "analyse"}


class Parser(argparse.ArgumentParser):
    """Has no abbreviations, which a later option could break, and raises its errors."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-2 is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def add_options(self, call: type[Options], without: Iterable[str] = (), **helps: str) -> None:
        options = {k: v for k, v in call.definitions().items() if k not in without}
        listed = {name for names in GROUPS.values() for name in names}
        others = {name: name.upper() for name in options if name not in listed}
        for title, placeholders in (GROUPS | {"other options": others}).items():
            group = self.add_argument_group(title)  # an empty one is not shown
            for name in filter(options.__contains__, placeholders):
                is_switch = options[name].parse is switch
                how: dict[str, Any] = (
                    {"action": "store_true"} if is_switch else {"metavar": placeholders[name]}
                )
                text = helps.get(name, options[name].text)
                group.add_argument("--" + name.replace("_", "-"), default=None, help=text, **how)


def _commands(parser: Parser) -> dict[str, Parser]:
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", parser_class=Parser)

    def command(name: str, text: str, **positional: str) -> Parser:
        added = subparsers.add_parser(name, help=text, description=text)
        for argument, meaning in positional.items():
            added.add_argument(argument, help=meaning)
        added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    run = command("run", "compute an energy, or a table of several")
    run.add_argument("system", nargs="+", help=f"{SYSTEM}; several are run one after another")
    run.add_options(
        RunCall,
        output="the run file (default: run.h5, or the next free run-N.h5); for several systems, "
        "the folder of their run files and table; give it again to go on (default: batch)",
    )
    run.usage, run.epilog = "gpuqmc run system [system ...] [options]", EXAMPLES
    of_folder = {
        "max_time": "stop and save after this long, in all: seconds, 90m, 1h or 01:30:00",
        "overwrite": "start again, in place of the folder's runs",
    }
    command(
        "reaction", "a weighted sum of energies", job="a TOML job file with [[species]] tables"
    ).add_options(
        RunCall,
        without=["states"],
        accuracy="of the sum: hartree, or such as 1kcal/mol or 0.02eV (default 1e-3)",
        output="the folder of run files; give it again to resume (default: JOB-reaction)",
        **of_folder,
    )
    command(
        "curve", "one state along a path", frames="an .xyz file of several frames, or a job file"
    ).add_options(
        RunCall,
        output="the folder of run files; give it again to resume (default: FRAMES-curve)",
        **of_folder,
    )
    command(
        "resume",
        "go on from a run file",
        file="the run file, or the folder of a reaction, curve or batch",
    ).add_options(
        ResumeCall,
        accuracy="go on to this accuracy, in a run that had one",
        steps="take this many more steps (default: to the planned end)",
        walkers="grow to this population, and start the analysis afresh",
        tau="change the time step, and start the analysis afresh",
    )
    command("info", "sizes, reference and memory", system=f"{SYSTEM}; or a run file").add_options(
        RunCall
    )
    analyse = command("analyse", "the stored result", file="a run file, or a folder of them")
    analyse.add_argument(
        "--csv", metavar="FILE", help="write the history, a curve or a batch to this file"
    )
    analyse.add_argument(
        "--wave-function", metavar="FILE", help="write the mean wave function, for numpy.load"
    )
    analyse.add_argument(
        "--trexio", metavar="FILE", help="write it and any density matrices to a new TREXIO file"
    )
    analyse.add_argument(
        "--ccsd-t", action="store_true", help="compute any CCSD(T) that is missing, however slow"
    )
    plot = command("plot", "draw a run, scan or curve", file="a run file, or a folder")
    plot.add_argument(
        "--output", metavar="FILE", help="the picture: .png, .pdf or .svg (default: beside it)"
    )
    for exporter in (analyse, plot):
        exporter.add_argument(
            "--overwrite", action="store_true", help="replace a file that gpuqmc did not write"
        )
    command("scan", "run a series of populations", system=SYSTEM).add_options(
        ScanCall,
        without=["overwrite", "accuracy", "states", *PROPERTY_ACCURACIES],
        steps="steps for each rung",
        output="the folder of run files; give it again to resume (default scan)",
    )
    selftest = command("selftest", "compare this machine's GPU with its CPU")
    selftest.add_argument(
        "--compile-only", action="store_true", help="only compile the kernels; needs no GPU"
    )
    selftest.add_argument("--report", metavar="FILE", help="also write it as JSON, to a new file")
    bench = command("bench", "time each phase of a step")
    bench.add_argument("system", nargs="?", default="butadiene", help=f"{SYSTEM} (the default)")
    not_timed = (
        "accuracy",
        *PROPERTY_ACCURACIES,
        "states",
        "target_error",
        "max_time",
        "output",
        "overwrite",
        "checkpoint_seconds",
    )
    bench.add_options(RunCall, not_timed, steps="steps to time")
    return subparsers.choices


def parse(words: list[str]) -> dict[str, Any]:
    parser = Parser(prog="gpuqmc", description=DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"gpuqmc {versions()['gpuqmc']}")
    commands = _commands(parser)
    if not words:
        parser.print_help()
        parser.exit()
    words = [SPELLINGS.get(words[0], words[0]), *words[1:]]
    if not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"unknown command '{words[0]}': {suggestion(words[0], commands)}")
    arguments, extra = parser.parse_known_args(words)
    if flags := [word.partition("=")[0] for word in extra if word.startswith("-")]:
        known = commands.get(arguments.command, parser)._option_string_actions
        raise InputError(f"unknown option '{flags[0]}': {suggestion(flags[0], known)}")
    # After the options, only a file is another system. A word may be a part of a value.
    if arguments.command == "run" and all(map(os.path.isfile, extra)):
        arguments.system += extra
    elif extra:
        raise InputError(f"unexpected argument '{extra[0]}'")
    return vars(arguments)
