"""The Beam graphs and the command line."""

from ..schemas import renamed as renamed
