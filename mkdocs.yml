site_name: msgen
site_description: From a stochastic PDE in SymPy to proved conservation laws and a fast solver
strict: true
use_directory_urls: false  # so that the site also opens from the disk
exclude_docs: |
  /tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, navigation.top, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings

nav:
  - index.md
  - gallery.md
  - Reference:
      - reference/certificate.md
      - reference/cli.md
      - reference/convergence.md
      - reference/equations.md
      - reference/fourier.md
      - reference/gauss.md
      - reference/laws.md
      - reference/models.md
      - reference/performance.md
      - reference/problems.md
      - reference/results.md
      - reference/running.md
      - reference/schemes.md
      - reference/split.md
      - reference/walls.md
      - reference/warnings.md
  - internals.md
