site_name: nestedjax
site_description: Linear mixed models on JAX

theme:
  features: [content.code.copy, navigation.sections]
  font: false

nav:
  - index.md
  - tutorial.md
  - Coming from lme4 or statsmodels: lme4.md
  - Fit:
      - data.md
      - formulas.md
      - models.md
      - structures.md
      - large.md
      - estimators.md
      - inference.md
      - exact.md
      - prediction.md
      - diagnostics.md
      - reports.md
      - cli.md
  - Plan and simulate:
      - power.md
      - design.md
      - studies.md
      - devices.md
  - gradients.md
  - Results:
      - benchmarks.md
      - The papers:
          - papers.md
          - papers/ulgen.md
          - papers/fuller-battese.md
          - papers/appendix.md
          - papers/intra-block.md
          - papers/verdooren.md
      - map.md
  - Reference:
      - mathematics.md
      - cache.md
      - limits.md
      - references.md
  - API:
      - api.md
      - api/data.md
      - api/fitting.md
      - api/results.md
      - api/model.md
      - api/distributions.md
      - api/theory.md
      - api/planning.md
      - api/studies.md
      - api/errors.md
  - contributing.md

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
