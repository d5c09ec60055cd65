"""Everything public has a docstring, and the examples in them run as a user would paste them.

Their energies and properties are those of PySCF's FCI.
"""

import doctest
import inspect
import re
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import pytest

import gpuqmc

REFERENCE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
PUBLIC = re.findall(r"^::: (\S+)", REFERENCE, re.M)
CLASSES = [name for name in PUBLIC if inspect.isclass(resolve_name(name))]


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("gpuqmc")]


def undescribed_attributes(instance):
    kind = type(instance)
    text = "\n".join(base.__doc__ or "" for base in own_classes(kind))
    described = re.findall(r"^ +(\w+): ", text, re.M)
    held = getattr(instance, "_fields", None) or vars(instance)
    cached = [name for name in held if isinstance(getattr(kind, name, None), cached_property)]
    return [name for name in held if not name.startswith("_") and name not in described + cached]


def test_the_reference_lists_every_public_name():
    assert {f"gpuqmc.{name}" for name in gpuqmc.__all__} <= set(PUBLIC)


@pytest.mark.parametrize("name", CLASSES)
def test_every_method_and_property_has_a_docstring(name):
    kind = resolve_name(name)
    members = {
        key: member
        for base in reversed(own_classes(kind))
        for key, member in vars(base).items()
        if inspect.isroutine(member) or isinstance(member, property)
    }
    public = {key: member for key, member in members.items() if not key.startswith("_")}
    assert [key for key, member in public.items() if not member.__doc__] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs_and_its_attributes_are_described(name, in_tmp):
    documented = resolve_name(name)
    example = doctest.DocTestParser().get_doctest(documented.__doc__ or "", {}, name, None, None)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    failed, attempted = runner.run(example, out=report.append, clear_globs=False)
    assert attempted, f"{name} has no example"
    assert not failed, "".join(report)
    if name in CLASSES and not issubclass(documented, Exception):
        made = [value for value in example.globs.values() if isinstance(value, documented)]
        assert made, f"the example of {name} makes none"
        assert undescribed_attributes(made[0]) == []
