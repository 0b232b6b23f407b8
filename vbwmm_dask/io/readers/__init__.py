"""Reading goes one way, for files and for objects in memory alike.

A format, one module and one row of `formats.table.FORMATS`, lists the bands of a `Product`. Then
`bands.choice` works out from their names the fullest scene that they make. Last, `bands.assembly`
scales, masks and converts windows of those bands into matrix planes.
"""
