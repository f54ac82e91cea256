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
  - Getting started:
      - Tutorial for analysts: index.md
      - Tutorial for engineers: measurements.md
      - Examples: examples.md
      - Glossary: glossary.md
  - Describing the problem:
      - Meshes: meshes.md
      - The equation: equation.md
      - Other operators in time: memory.md
      - Flows and wells: transport.md
  - Bringing data:
      - Kinds of data: data.md
      - Data files: files.md
      - Noise: noise.md
      - Planning a measurement: planning.md
  - Recovering the unknowns:
      - Initial values and sources: solvers.md
      - Bounds, blocks and plumes: priors.md
      - Unknown histories: histories.md
      - Orders and parameters: calibration.md
      - Coefficients and experiments: coefficients.md
      - Warnings: warnings.md
      - Large problems: large.md
  - Reporting results:
      - Plots, integrals and forecasts: reports.md
      - Saving a result: saving.md
      - Output files: outputs.md
  - Analysing methods:
      - Classical regularisation: filters.md
      - Your own discretization: subclassing.md
      - Steps in time: stepping.md
      - Convergence studies: studies.md
      - The paper's experiments: paper.md
  - Reference:
      - Command line: command-line.md
      - Problem files: problem-file.md
      - API reference: api.md
      - The method: method.md
      - Benchmarks: benchmarks.md
      - Limits: limits.md
      - Architecture: architecture.md
