"""Call `module.function` with the arguments that follow, and print its result as JSON."""

import json
import sys
from importlib import import_module
from pathlib import Path


def _value(word: str) -> object:
    try:
        return json.loads(word)
    except ValueError:
        return Path(word) if word.startswith("/") else word


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    call = getattr(import_module(f"benchmarks.programs.{module}"), function)
    print(json.dumps(call(*map(_value, sys.argv[2:])) or {}))
