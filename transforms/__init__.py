"""Beam transforms, each a thin wrapper around a plain function."""

from ..schemas import renamed as renamed
