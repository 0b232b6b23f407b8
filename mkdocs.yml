site_name: vbwmm-dask
site_description: Unsupervised classification of polarimetric SAR scenes, on Dask
use_directory_urls: false

theme:
  name: readthedocs

nav:
  - index.md
  - getting-started.md
  - Guide:
      - inputs.md
      - options.md
      - outputs.md
      - series.md
      - pictures.md
      - clusters.md
  - Method:
      - model.md
      - algorithm.md
      - paper.md
  - Results:
      - accuracy.md
      - comparison.md
      - performance.md
  - Reference:
      - commands.md
      - api.md
      - files.md

hooks: [docs/repository_links.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            # Only the live classes know their options' defaults.
            force_inspection: true
            heading_level: 3
            inherited_members: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
