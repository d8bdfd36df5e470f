site_name: jaxagd
strict: true
use_directory_urls: false  # The site then opens from disk.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]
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
  - pymdownx.betterem: {smart_enable: all}  # The star of f* starts no italics.
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fenced_examples.py]
            filters: ["!^_", "^__call__$"]
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Concepts:
      - concepts/parts.md
      - concepts/engines.md
      - concepts/paper-idea.md
      - concepts/choosing.md
      - How auto works: concepts/auto-rule.md
      - How optim.auto works: concepts/training-rule.md
  - How-to guides:
      - how-to/studies.md
      - how-to/sweeps.md
      - how-to/large-sweeps.md
      - how-to/training.md
      - how-to/solve.md
      - how-to/algorithms.md
      - how-to/own-parts.md
      - how-to/command-line.md
  - Gallery:
      - The edge of trainability: gallery/fractal.md
      - A long-run limit: gallery/long-run.md
      - A noisy game: gallery/game.md
      - Tuning for a network: gallery/network-tuning.md
      - Federated averaging: gallery/federated.md
      - Variance reduction: gallery/variance-reduction.md
      - Clipping: gallery/clipping.md
      - Averaged SGD: gallery/averaging.md
      - Batch size: gallery/batch-size.md
      - Schedules: gallery/schedules.md
      - Frank-Wolfe: gallery/frank-wolfe.md
      - The Polyak step: gallery/polyak.md
      - Reshuffling: gallery/reshuffling.md
      - Privacy noise: gallery/privacy.md
      - Top-k compression: gallery/top-k.md
      - Stale and Markov gradients: gallery/stale-and-markov.md
      - SPSA: gallery/spsa.md
  - API:
      - reference/api/index.md
      - reference/api/solve.md
      - reference/api/study.md
      - reference/api/sweep.md
      - reference/api/methods.md
      - reference/api/problems.md
      - reference/api/geometry.md
      - reference/api/noise.md
      - reference/api/optim.md
      - reference/api/bounds.md
      - reference/api/data.md
  - Reference:
      - reference/support.md
      - reference/paper.md
      - reference/performance.md
      - reference/training-benchmarks.md
      - reference/statistics.md
      - reference/sharp-edges.md
      - reference/stability.md
      - reference/formats.md
      - reference/architecture.md
