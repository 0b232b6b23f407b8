"""Readers, one file per format.

A reader lists a product's bands by name (`band`), `naming` works out what the names mean, and
`assembly` turns windows of the bands into matrix planes. `detect` chooses the reader.
"""
