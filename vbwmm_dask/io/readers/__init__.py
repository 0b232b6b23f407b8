"""Reading goes one way, for files and for objects in memory alike.

1. A format, one module and one row of `formats.FORMATS`, lists a `Product`'s bands.
2. `choice` takes the richest scene from them: `roles` reads each name, and `naming` a set of names.
3. `assembly` scales, masks and converts windows of the bands into matrix planes.
"""
