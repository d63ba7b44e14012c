site_name: betatensor
theme:
  name: readthedocs
exclude_docs: "*.py"
nav:
  - Getting started: index.md
  - Choosing a model: choosing.md
  - Known and stable components: known.md
  - Examples:
      - Event counts: examples/flights.md
      - A hyperspectral image: examples/unmixing.md
      - Incomplete measurements: examples/incomplete.md
      - Mutational signatures: examples/signatures.md
      - Fluorescence: examples/fluorescence.md
      - Single cells: examples/cells.md
      - Signed scores: examples/serology.md
  - Data: data.md
  - Files: files.md
  - Tables: tables.md
  - Saving and resuming: saving.md
  - The command line: command-line.md
  - Coming from other libraries: coming-from.md
  - scikit-learn: scikit-learn.md
  - Backends and threads: backends.md
  - Scaling out: scaling-out.md
  - Algorithms: algorithms.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/options_table.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
