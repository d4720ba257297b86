# The manual as a site, which `make docs` builds with Zensical, the successor of Material for MkDocs.
# Neither the build nor a reader needs the network.
site_name: poafd
site_description: Fast, accurate least squares that names the columns that matter
site_dir: target/site

theme:
  font: false
  icon:
    logo: material/function-variant
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/.templates
      handlers:
        python:
          paths: [python]
          options:
            # The source is read and not imported, so the extension need not be built.
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - index.md
  - install.md
  - Choosing columns:
      - find-terms.md
      - rank-columns.md
      - best-subsets.md
      - dictionaries.md
      - scikit-learn.md
  - Regression:
      - regression.md
      - groups-and-windows.md
  - Least squares:
      - least-squares.md
      - reuse-a-factorisation.md
      - non-negative.md
      - sparse.md
      - beyond-memory.md
  - Functions:
      - integral-equations.md
      - decomposition.md
  - Rust:
      - rust.md
  - Look-up:
      - inputs.md
      - limits.md
      - saved-state.md
      - performance.md
  - Reference:
      - reference/selection.md
      - reference/regression.md
      - reference/least-squares.md
      - reference/inputs.md
      - reference/estimators.md
      - reference/hilbert.md
      - reference/plain-numpy.md
  - Background:
      - method.md
      - paper.md
      - architecture.md
