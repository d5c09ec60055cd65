"""The commands and calls in the README and the docs are ones that gpuqmc takes."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import pytest

import gpuqmc
from gpuqmc._cli.arguments import parse
from gpuqmc._cli.commands import COMMANDS
from gpuqmc._options.calls import RunCall, ScanCall

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
# At the start of a line, or after a path, a notebook's "!", or a launcher with its options.
COMMAND = re.compile(r"(?:^|bin/|!|\b(?:srun|mpiexec|docker run) .*?)gpuqmc ([^#>&|\n]+)", re.M)


def blocks(*languages):
    return [text for language, text in BLOCK.findall(MANUAL) if language in languages]


def spans():
    """Of code within prose."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", BLOCK.sub("", MANUAL))]


def test_each_command_line_is_accepted_with_its_values():
    lines = COMMAND.findall("\n".join(blocks("sh", "text")))
    assert len(lines) > 30
    for line in lines:
        given = parse(shlex.split(line))
        options = (ScanCall if given["command"] == "scan" else RunCall).definitions()
        for name in given.keys() & options.keys():
            if given[name] is not None:
                options[name].parse(name, given[name])


def test_each_command_in_the_prose_is_accepted():
    """Its values may be placeholders, and it may be only a name."""
    lines = [shlex.split(span)[1:] for span in spans() if span.startswith("gpuqmc ")]
    assert len(lines) > 15
    for words in lines:
        assert words[0] in COMMANDS
        if words[1:]:
            parse(words)


def test_each_name_exists():
    code = "\n".join(blocks("python") + spans())
    names = set(re.findall(r"(?<![\w/.])gpuqmc\.([A-Za-z]\w*)", code))
    assert "run" in names
    assert names <= set(gpuqmc.__all__)


def test_each_call_fits_its_signature():
    code = blocks("python") + [span for span in spans() if re.match(r"gpuqmc\.\w+\(", span)]
    calls = [
        (getattr(gpuqmc, node.func.attr), node)
        for text in code
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and re.fullmatch(r"gpuqmc\.\w+", ast.unparse(node.func))
    ]
    assert len(calls) > 15
    for function, call in calls:
        signature = inspect.signature(function)
        signature.bind(*call.args, **{keyword.arg: None for keyword in call.keywords})
        assert {keyword.arg for keyword in call.keywords} <= signature.parameters.keys()


@pytest.mark.parametrize("call", [RunCall, ScanCall])
def test_each_option_is_documented(call):
    named = {span.removeprefix("--").replace("-", "_") for span in spans()}
    assert call.definitions().keys() <= named
