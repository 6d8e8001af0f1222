site_name: pp_reduce
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py"

nav:
  - index.md
  - Using it:
      - choosing.md
      - usage.md
      - opf.md
      - equivalents.md
      - short-circuit.md
      - time-series.md
      - opendss.md
      - three-phase.md
      - files.md
      - command-line.md
      - plots.md
      - limits.md
  - Methods:
      - reductions/radial.md
      - reductions/degree-two.md
      - reductions/kron.md
      - reductions/zero-impedance.md
      - reductions/inversion.md
      - reductions/ward.md
      - reductions/rei.md
      - reductions/voltage-cluster.md
      - reductions/opti-kron.md
  - Benchmarks:
      - benchmarks/speed.md
      - benchmarks/opf.md
      - benchmarks/outages.md
      - benchmarks/error-bounded.md
      - benchmarks/time-series.md
      - benchmarks/opendss.md
      - benchmarks/files.md
  - Developing:
      - extending.md
      - architecture.md
      - reference.md

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_bases: false
            docstring_options:
              warnings: false
