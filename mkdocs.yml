site_name: jaxfwd
site_description: Options on commodity forwards under matrix-valued stochastic covariance, in JAX
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/typeset.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: blue}
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Using jaxfwd:
      - guide.md
      - formats.md
      - exchanges.md
      - api.md
      - calibration.md
      - greeks.md
      - desk.md
      - products.md
      - flexibility.md
      - commodities.md
      - monte-carlo.md
      - scale.md
      - extending.md
  - Background:
      - model.md
      - method.md
      - benchmarks.md
      - paper.md
      - glossary.md
  - Reference:
      - reference/models.md
      - reference/market.md
      - reference/pricing.md
      - reference/fitting.md
      - reference/files.md
      - reference/extending.md

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            group_by_category: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            line_length: 90
