"""Empty modules in place of those that the tools import at once, and that these checks never use."""

import sys
from importlib.machinery import ModuleSpec
from unittest.mock import MagicMock

TORCHVISION = [
    f"torchvision{part}"
    for part in ("", ".models", ".transforms", ".transforms.functional", ".transforms.v2", ".transforms.v2.functional")
]


def leave_out(*names: str) -> None:
    for name in names:
        sys.modules[name] = MagicMock(__spec__=ModuleSpec(name, None), Transform=object)
