"""Keys of a site file as TOML."""

import json
import re
from collections.abc import Mapping


def key_text(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return (
            "{ "
            + ", ".join(f"{key_text(key)} = {_value(item)}" for key, item in value.items())
            + " }"
        )
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_value, value)) + "]"
    plain = float(f"{value:.11g}") if isinstance(value, float) else value
    return json.dumps(plain, ensure_ascii=False)


def lines(keys: Mapping[str, object]) -> str:
    return "\n".join(f"{key} = {_value(value)}" for key, value in keys.items())
