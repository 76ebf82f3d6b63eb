"""What a program can rely on: each public name with its parameters and members, and each command's flags."""

import argparse
import dataclasses
import enum
import inspect
import pkgutil
from importlib import import_module

import torchopt_lab
from torchopt_lab.cli import options
from torchopt_lab.cli.commands import SUMMARIES


def public_packages():
    inner = [found.name for found in pkgutil.iter_modules(torchopt_lab.__path__) if found.ispkg]
    names = ["torchopt_lab", *(f"torchopt_lab.{name}" for name in sorted({*inner, "modules", "trainers"}))]
    return [package for package in map(import_module, names) if getattr(package, "__all__", None)]


def parameters(function):
    """[name, kind, default] for each; a required one has None for its default."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in found]


def members(kind):
    if issubclass(kind, enum.Enum):
        return {f"{member.name}={member.value}": [] for member in kind}
    found = {field.name: [] for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("torchopt_lab"):
            for name in vars(base):
                member = getattr(kind, name, None)
                found[name] = parameters(member) if inspect.isroutine(member) else []
    return {name: own for name, own in found.items() if not name.startswith("_")}


def flags(name):
    parser = argparse.ArgumentParser()
    import_module(f"torchopt_lab.cli.commands.{name}").add_arguments(parser)
    options.add_common(parser)
    for action in parser._actions:
        for flag in action.option_strings:
            yield flag
            yield from (f"{flag} {choice}" for choice in action.choices or ())


def surface():
    found = {f"torchopt-lab {name} {flag}": [] for name in SUMMARIES for flag in flags(name)}
    for package in public_packages():
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = parameters(value) if callable(value) and not isinstance(value, enum.EnumType) else []
            if isinstance(value, type):
                found |= {f"{path}.{member}": own for member, own in members(value).items()}
    return found
