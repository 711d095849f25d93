"""The methods, as plain functions of arrays, and the loop that calls them at each tick.

Nothing here uses Beam, files or the wall clock. docs/glossary.md defines the terms, and
docs/methods.md leads from each published equation to its function.
"""

from ..schemas import renamed as renamed
