site_name: irstorch
site_description: Beamforming for IRS-aided millimetre-wave MIMO, in PyTorch
site_dir: outputs/site
strict: true
use_directory_urls: false
hooks: [tools/site_hooks.py]
watch: [irstorch, conf, README.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: !ENV [EXECUTE_NOTEBOOKS, true]
      allow_errors: false
      include_source: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_docstrings.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - choosing.md
  - Tutorials:
      - Reproduce a figure of the paper: tutorials/paper-figure.ipynb
      - Train a network against the expert: tutorials/train-a-network.ipynb
      - Bring your own channels and problem: tutorials/own-channels.ipynb
  - How-to guides:
      - evaluation.md
      - training.md
      - own-model.md
      - own-channels.md
      - own-problem.md
      - coupling.md
      - pilots.md
      - group-pilots.md
      - real-links.md
      - time.md
      - reinforcement-learning.md
      - gpu.md
      - clusters.md
  - System model and results:
      - conventions.md
      - symbols.md
      - channels.md
      - surfaces.md
      - large-surfaces.md
      - objectives.md
      - models.md
      - robust.md
      - hybrid.md
      - users.md
      - networks.md
      - leaderboard.md
      - results.md
      - learning.md
      - pilot-results.md
      - performance.md
  - Reference:
      - reference/api-physics.md
      - reference/api-channels.md
      - reference/api-models.md
      - reference/api-problem.md
      - reference/api-building-blocks.md
      - reference/api-experiments.md
      - reference/config.md
      - reference/outputs.md
      - reference/files.md
      - reference/glossary.md
      - architecture.md
