"""Tell the reader of docstrings that an Equinox module is a dataclass, with its constructor."""

from typing import Any

import griffe


class EquinoxModules(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if "eqx.Module" in map(str, cls.bases):
            name = griffe.ExprName("dataclass", griffe.Module("dataclasses"))
            name.parent.set_member("dataclass", griffe.Function("dataclass"))
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))
