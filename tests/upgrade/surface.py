"""Prints the public surface of the Plantwatch that runs it, one fact on a line.

A later release must print every line that an earlier one did. It may print more, but none that
starts with "needs": such a line is something that a caller must supply.
"""

import argparse
import dataclasses
import inspect

import msgspec
from msgspec import inspect as types

import detector
from worker import messages, metrics
from worker.cli.arguments import parser
from worker.config.schema import Config


def exports():
    for name in detector.__all__:
        thing = getattr(detector, name)
        yield from (f"export {name} is a {base.__name__}" for base in thing.__mro__)
        if dataclasses.is_dataclass(thing):
            yield from (f"export {name}.{field.name}" for field in dataclasses.fields(thing))
            yield from parameters(name, thing)
        for member, value in vars(thing).items():
            if not member.startswith("_"):
                yield f"export {name}.{member}"
                if inspect.isroutine(value):
                    yield from parameters(f"{name}.{member}", getattr(thing, member))


def parameters(name, function):
    for place, found in enumerate(inspect.signature(function).parameters.values()):
        yield f"parameter {name}({found.name})"
        if found.kind != found.KEYWORD_ONLY:
            yield f"parameter {name}({found.name}) comes at place {place}"
        if found.default is found.empty:
            yield f"needs parameter {name}({found.name})"


def commands(command, path="plantwatch"):
    yield f"command {path}"
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, sub in action.choices.items():
                yield from commands(sub, f"{path} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"flag {path} {flag} takes {action.nargs}"
            if action.nargs == "*":
                yield f"flag {path} {flag} takes +"
            yield from (f"flag {path} {flag} {choice}" for choice in action.choices or ())
            if action.required:
                yield f"needs flag {path} {flag}"


def fields(kind, path, read):
    """Each field's types and allowed words. Of what the product `read`s, also which it needs."""
    if isinstance(kind, types.UnionType):
        for option in kind.types:
            yield from fields(option, path, read)
    elif isinstance(kind, types.StructType | types.DataclassType):
        for field in kind.fields:
            yield from fields(field.type, f"{path}.{field.encode_name}", read)
            if read and field.required:
                yield f"needs field {path}.{field.encode_name}"
    elif isinstance(kind, types.LiteralType):
        yield from (f"field {path} may be {value}" for value in kind.values)
    else:
        yield f"field {path} may be {type(kind).__name__}"
        if inner := getattr(kind, "item_type", None) or getattr(kind, "value_type", None):
            yield from fields(inner, f"{path}[]", read)


def series():
    for name, (labels, _) in metrics.OWNED.items():
        yield f"metric plantwatch_{name} gauge"
        yield from (f"metric plantwatch_{name} has the label {label}" for label in labels)
    for family in metrics.REGISTRY.collect():
        for sample in family.samples:
            yield f"metric {sample.name} {family.type} {sample.labels}"


def surface():
    yield from exports()
    yield from commands(parser())
    for kind in (Config, messages.Feedback):
        yield from fields(msgspec.inspect.type_info(kind), kind.__name__, read=True)
    for kind in (messages.Residuals, messages.AlarmEvent, messages.FeedbackResult):
        yield from fields(msgspec.inspect.type_info(kind), kind.__name__, read=False)
    yield from series()


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
