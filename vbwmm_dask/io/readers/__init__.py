"""Reading goes one way, for files and for objects in memory alike.

1. `locations` and `folders` find the products that a path names. `memory` takes arrays.
2. A format, one module and one row of `formats.table.FORMATS`, lists the bands of a `Product`.
   Each `Band` lies in a store: `raw` bytes, a `gdal` raster, or one of the `nd_arrays`.
3. `bands.stacks` splits a stack into its dates, and `bands.channels` pairs polarisations that are
   stored apart and settles which of them all dates have.
4. `bands.choice` takes the fullest scene that the bands make. `bands.band_names` parses each name,
   and `bands.band_sets` gives each band its place in the matrices.
5. `bands.assembly` reads a window of those bands, and scales, masks and converts it into planes.
6. `mosaic` joins the slices of a pass, and `cropped` cuts a window out of the result.
"""
