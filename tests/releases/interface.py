"""The public interface as plain data, to compare with that of a release."""

import dataclasses
import importlib
import inspect
import pkgutil
import re

import gnss_tomo_gpu as gt
from gnss_tomo_gpu import physics
from gnss_tomo_gpu.cli.main import main
from gnss_tomo_gpu.io import readers


def describe():
    """Names with their parameters and members, commands with their flags, and the settings' defaults."""
    names = {name: getattr(gt, name) for name in gt.__all__}
    names |= {f"io.readers.{name}": getattr(readers, name) for name in ("check_slants", "check_soundings")}
    names |= dict(_physics_functions())
    for name, value in list(names.items()):
        if inspect.isclass(value) and not issubclass(value, BaseException):
            names |= {f"{name}.{member}": found for member, found in _members(value)}
    return {
        "names": {name: _parameters(value) for name, value in sorted(names.items())},
        "commands": {name: _flags(command) for name, command in main.commands.items()},
        "settings": gt.Settings().as_mapping(),
    }


def _physics_functions():
    for found in pkgutil.iter_modules(physics.__path__):
        module = importlib.import_module(f"{physics.__name__}.{found.name}")
        for name, value in vars(module).items():
            if inspect.isfunction(value) and value.__module__ == module.__name__ and not name.startswith("_"):
                yield f"physics.{found.name}.{name}", value


def _members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in {*fields, *dir(cls)} - set(dir(tuple)):
        if not name.startswith("_"):
            yield name, getattr(cls, name, None)


def _parameters(value):
    """Each as "name KIND default"; none for what cannot be called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return []
    return [
        f"{name} {each.kind.name} {'required' if each.default is each.empty else _shown(each.default)}"
        for name, each in inspect.signature(value).parameters.items()
    ]


def _shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def _flags(command):
    flags = {}
    for parameter in command.params:
        facts = {
            "type": parameter.type.name,
            "values": parameter.nargs,
            "repeats": parameter.multiple,
            "required": parameter.required,
            "choices": list(getattr(parameter.type, "choices", ())),
        }
        flags |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    return flags
