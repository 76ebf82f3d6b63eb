site_name: torchopt-lab
site_description: Optimisation problems as PyTorch layers that say how good their answer is.
site_dir: build/site
use_directory_urls: false  # So that the site can be read from disk.
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

# Adds the home page, Contributing and the Reference section.
hooks: [scripts/manual.py]

nav:
  - Home: index.md
  - First steps:
      - choosing.md
      - results.md
      - commands.md
      - files.md
  - Guides:
      - recommending.md
      - imputing.md
      - completion.md
      - interpretable.md
      - selecting.md
      - sparse-regression.md
      - classifying.md
      - svm.md
      - knapsack.md
      - cutting-planes.md
      - ellipsoid.md
      - lewis.md
      - nnls.md
      - sdp.md
      - maxcut.md
      - ingd.md
      - decomposable.md
      - bidding.md
      - delphi.md
      - vaccine.md
  - Training:
      - derivatives.md
      - lightning.md
      - decisions.md
      - examples.md
  - Background:
      - numerics.md
      - benchmarks.md
      - departures.md
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^(extra_repr|arguments)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
