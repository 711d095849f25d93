"""What earlier releases offered, and the product no longer uses. Nothing else imports from here.

The modules of this folder hold retired code. The tables in `renamed/`, one for each top-level
folder, lead from every old name to the present one, and `schemas/renamed.py` applies them. Their
paths leave out "sunfield.". Add a line whenever a public name moves, and never take one out.

[modules]
    An old module, and the one that has replaced it.
[names.<module>]
    An old name that this module answers to, and the present one, which has its module's path if
    it lives elsewhere.
[members.<module>]
    The renamed attributes of a class, or the renamed arguments of a function or a method that has
    kept its name. Stored snapshots are migrated by these too.

In place of the present name, an inline table may give it as `to`, with these further keys:

successor
    What the warning tells the user to use. Retired code needs it, as `to` leads into this folder.
    The `to` of a retired method or property is the whole path of a function or a property.
    That of `__init__` leads to a function that turns the class's old arguments into its present
    ones, as a dict. It serves calls that name a retired field, or give too many by position.
arguments
    The renamed arguments of a renamed function.
flag, position, paper
    Where a function once chose the published method by the argument `flag` at `position`, `paper`
    names the function that has that method now.
"""
