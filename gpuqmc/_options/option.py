"""An option's one definition, from which come its check, its flag and its Python signature."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import FrozenInstanceError, dataclass, fields
from textwrap import fill
from types import MappingProxyType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, get_args

from gpuqmc._options.parsers import Parser

Given = TypeVar("Given")
Held = TypeVar("Held")
Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


class Option(Generic[Given, Held]):
    """A dataclass field that takes a `Given`, checks it, and holds a `Held` for good.

    None asks for the default.
    """

    def __init__(self, default: Any, parse: Parser, text: str) -> None:
        self.default, self.parse, self.text = default, parse, text

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.given_type = get_args(inspect.get_annotations(owner)[name])[0]

    def __get__(self, options: object, owner: type | None = None) -> Held:
        return None if options is None else vars(options)[self.name]  # type: ignore[return-value]

    def __set__(self, options: object, value: Given | None) -> None:
        if self.name in vars(options):  # mypy misreads such fields in a frozen dataclass
            raise FrozenInstanceError(f"cannot change {self.name}")
        vars(options)[self.name] = self.default if value is None else self.parse(self.name, value)


@dataclass(kw_only=True)
class Options:
    @classmethod
    def definitions(cls) -> Mapping[str, Option[Any, Any]]:
        found = {spec.name: inspect.getattr_static(cls, spec.name, None) for spec in fields(cls)}
        return MappingProxyType({k: v for k, v in found.items() if isinstance(v, Option)})

    @classmethod
    def names(cls) -> list[str]:
        return list(cls.definitions())


def takes(
    arguments: Callable[Arguments, Options],
) -> Callable[[Callable[..., Outcome]], Callable[Arguments, Outcome]]:
    """Shows the fields of a class of options in place of a function's `**options`.

    Type checkers and editors read them from the class, and `help` from the function.
    """
    definitions = arguments.definitions().values()  # type: ignore[attr-defined]

    def show(function: Any) -> Any:
        signature = inspect.signature(function)
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        keyword = inspect.Parameter.KEYWORD_ONLY
        named += [
            inspect.Parameter(o.name, keyword, default=None, annotation=o.given_type | None)
            for o in definitions
        ]
        function.__signature__ = signature.replace(parameters=named)
        lines = (fill(f"{o.name}: {o.text}", 96, subsequent_indent="    ") for o in definitions)
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *lines])
        return function

    return show


def initialises(
    arguments: Callable[Arguments, Options],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, Arguments], None]]:
    """As `takes`, for an `__init__`."""
    return takes(arguments)
