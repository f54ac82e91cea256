# Zensical reads this file: see `make docs`.
site_name: fracinv
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
validation:
  invalid_links: true
  invalid_link_anchors: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - docs.formulas:MathML
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
nav:
  - Tutorial: index.md
  - Examples: examples.md
  - The equation: equation.md
  - Other memories: memory.md
  - Choosing a solver: solvers.md
  - Noise and partial views: noise.md
  - Bounds, blocks and plumes: priors.md
  - Calibration: calibration.md
  - Unknown histories: histories.md
  - Reports: reports.md
  - Keeping a result: saving.md
  - Filters and operators: filters.md
  - The method: method.md
  - Subclassing: subclassing.md
  - Studies: studies.md
  - Meshes: meshes.md
  - Files: files.md
  - Command line: command-line.md
  - API reference: api.md
  - Benchmarks: benchmarks.md
  - The paper's experiments: paper.md
  - Limits: limits.md
  - Architecture: architecture.md
