"""Files, zips and URLs; atomic writes. Knows no format of scene or map."""
