"""A small synthetic site with known truth, for the demo and the tests."""

from ..schemas import renamed as renamed
