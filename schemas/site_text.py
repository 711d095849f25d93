"""Keys of a site file as TOML."""

import json
from collections.abc import Mapping


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    plain = float(f"{value:.11g}") if isinstance(value, float) else value
    return json.dumps(plain, ensure_ascii=False)


def lines(keys: Mapping[str, object]) -> str:
    return "\n".join(f"{key} = {_value(value)}" for key, value in keys.items())
