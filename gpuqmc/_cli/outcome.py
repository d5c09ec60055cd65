"""Runs a command, and turns its outcome into output and an exit status."""

import json
import os
import sys

from gpuqmc._cli.arguments import parse
from gpuqmc._cli.commands import COMMANDS
from gpuqmc._errors import InputError, RunError, naming_memory, printable
from gpuqmc._parallel.launch import launched_rank
from gpuqmc._report.loading import loads_shown
from gpuqmc._runs.interrupts import interruptible


def _print_result(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Or Python would fail to flush the same text again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may stop early
            raise RunError(f"the result could not be printed: {error.strerror}") from None


def run_command(words: list[str]) -> int:
    speaks = launched_rank() == 0
    try:
        # The process ends here anyway, and a run that SIGTERM has stopped and saved is a success.
        with interruptible(passes_on=False), naming_memory():
            arguments = parse(words)
            name, as_json = arguments.pop("command"), arguments.pop("json")
            given = {key: value for key, value in arguments.items() if value is not None}
            with loads_shown(speaks):
                summary, text = COMMANDS[name](**given)
            if speaks:
                _print_result(json.dumps(summary, allow_nan=False) if as_json else printable(text))
    except (InputError, RunError) as error:
        if speaks:
            print(f"gpuqmc: error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("gpuqmc: interrupted", file=sys.stderr)
        return 130
    has_failures = name != "analyse" and summary.get("failures")  # of a batch
    return 1 if has_failures or summary.get("passed") is False else 0
