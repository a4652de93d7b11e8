site_name: msgen
site_description: From a stochastic PDE in SymPy to proved conservation laws and a fast solver
strict: true
exclude_docs: |
  /tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site opens from the disk, and asks no other host for anything: no font, no script.
theme:
  name: material
  font: false
  logo: assets/logo.svg
  favicon: assets/logo.svg
  palette: {primary: custom, accent: custom}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - navigation.top
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - offline
  - search:
      separator: '[\s\-–,:!=\[\]()"`/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: null
            filters: ["!^_"]
            group_by_category: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - start/install.md
      - Tutorial: start/tutorial.md
      - gallery.md
  - Tasks:
      - Describe a model:
          - tasks/equation.md
          - tasks/action.md
          - tasks/noise.md
          - tasks/damping.md
          - tasks/boundaries.md
      - Special models:
          - tasks/fluids.md
          - Transport by many modes: tasks/transport.md
          - Filter a noise: tasks/quantum-noise.md
          - tasks/sde.md
          - Use an integral: tasks/integrals.md
      - Solve it:
          - tasks/accuracy.md
          - tasks/dissipative.md
          - tasks/ground-state.md
          - tasks/sweep.md
          - tasks/ensemble.md
          - tasks/spectra.md
          - tasks/results.md
      - Trust it:
          - tasks/order.md
          - tasks/laws.md
          - Keep enstrophy: tasks/dealiasing.md
          - tasks/warnings.md
      - tasks/xmds.md
  - Ideas:
      - ideas/structure.md
      - ideas/long-runs.md
      - ideas/orders.md
      - ideas/paper.md
      - ideas/glossary.md
  - Reference:
      - Python interface:
          - All names: reference/api/index.md
          - reference/api/notation.md
          - reference/api/model.md
          - reference/api/problem.md
          - reference/api/solving.md
          - reference/api/schemes.md
          - reference/api/results.md
          - reference/api/errors.md
      - Models:
          - reference/equations.md
          - reference/models.md
          - reference/noise.md
          - Noise with slopes, vectors and data: reference/noise-modes.md
          - reference/noise-white.md
          - reference/brackets.md
          - reference/integrals.md
          - Proofs and laws: reference/laws.md
          - reference/certificate.md
      - Schemes:
          - reference/schemes.md
          - reference/split.md
          - reference/exponential.md
          - reference/fourier.md
          - reference/gauss.md
          - reference/walls.md
      - Runs:
          - reference/problems.md
          - reference/running.md
          - reference/accuracy.md
          - reference/convergence.md
          - reference/ground-states.md
          - reference/results.md
          - reference/formats.md
          - reference/cli.md
      - About:
          - reference/limits.md
          - reference/performance.md
          - reference/upgrading.md
  - internals.md
