# The API reference, from the docstrings. `mkdocs build` writes it to build/reference.
site_name: apost API reference
docs_dir: docs/reference
site_dir: build/reference
exclude_docs: |
  *.py
  __pycache__/
strict: true
use_directory_urls: false # so that it opens from the disk
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
nav:
  - apost: index.md
  - apost.io: io.md
  - apost.plot: plot.md
  - apost.cases: cases.md
hooks:
  - docs/reference/formulas.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              warnings: false # one entry may describe several arguments, and a dataclass' fields
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
