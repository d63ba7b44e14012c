"""The public interface as JSON. Run this on a release's source to record that release's."""

import argparse
import importlib
import inspect
import json

import betatensor as bt
from betatensor.cli import arguments


def public_objects():
    for module in (bt, bt.plot, importlib.import_module("betatensor.estimators")):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("betatensor")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def parameters(function):
    """Each as its name, after its position if a caller can pass it by position."""
    return [
        f"{place} {name}" if parameter.kind < parameter.VAR_POSITIONAL else name
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
        if not name.startswith("_") and parameter.kind != parameter.VAR_KEYWORD
    ]


def flags():
    (commands,) = (a for a in arguments.parser()._actions if a.nargs == argparse.PARSER)
    return {
        f"betatensor {name}": sorted(flag for a in parser._actions for flag in a.option_strings)
        for name, parser in commands.choices.items()
    }


def interface():
    found = flags()
    for name, value in public_objects():
        found[name] = members(value) if inspect.isclass(value) else []
        if not callable(value) or value is bt.Options:
            continue
        found[f"{name}()"] = parameters(value)
        for member in found[name]:
            if inspect.isfunction(method := getattr(value, member, None)):
                found[f"{name}.{member}()"] = parameters(method)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
