site_name: jaxpanel
site_dir: build/manual
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - studies.md
  - mistakes.md
  - results.md
  - own-estimators.md
  - outside-code.md
  - fitting.md
  - files.md
  - inference.md
  - estimators.md
  - validity.md
  - gmm.md
  - large-runs.md
  - benchmarks.md
  - replication.md
  - reference.md
  - architecture.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_if_no_docstring: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: __all__
            docstring_section_style: list
