site_name: torchbgc
site_description: Fast Bayesian inference for plankton and marine biogeochemical models, on PyTorch
use_directory_urls: false  # so that the built pages open from a folder

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code as the pages are built
extra_css: [style.css]

nav:
  - index.md
  - Start: [install.md, tutorial.md, moving-over.md]
  - Use: [methods.md, inputs.md, own-model.md, research.md, solver.md, results.md, gpus-and-clusters.md]
  - Models: [models/npzd.md, models/algae.md, models/npz.md, models/column.md, models/hab.md]
  - Reference:
      - api.md
      - reference/commands.md
      - reference/runs.md
      - reference/modelling.md
      - reference/plots.md
      - reference/extending.md
  - Evidence: [validation.md, performance.md]
  - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [griffe_sphinx]  # which reads the comments that begin with #:
            docstring_section_style: list
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
