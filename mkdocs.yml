site_name: jaxagd
strict: true
use_directory_urls: false  # The site then opens from disk.
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - sweeps.md
  - training.md
  - solve.md
  - command-line.md
  - methods.md
  - auto.md
  - paper.md
  - performance.md
  - sharp-edges.md
  - formats.md
  - architecture.md
  - api.md
