site_name: ctmc_fast
site_description: Default probabilities, credit risk charges and provisions from rating data
strict: true
use_directory_urls: false  # The built pages then open from a folder too.

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the web.
  navigation_depth: 2

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.snippets: {base_path: !relative $config_dir, check_paths: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/default-probabilities.md
      - tutorials/trading-book.md
      - tutorials/loan-provision.md
      - tutorials/economic-capital.md
  - Guides:
      - estimating.md
      - intervals.md
      - histories.md
      - momentum.md
      - covariates.md
      - cycle.md
      - term-structures.md
      - backtests.md
      - risk.md
      - frtb.md
      - provisions.md
      - backend.md
      - own-models.md
      - coming-from.md
  - Reference:
      - glossary.md
      - files.md
      - command-line.md
      - api.md
      - reference/data.md
      - reference/chains.md
      - reference/estimators.md
      - reference/models.md
      - reference/risk.md
      - reference/provisions.md
      - reference/plots.md
      - reference/general.md
      - upgrading.md
  - Background:
      - methods.md
      - performance.md
      - study.md
      - architecture.md
