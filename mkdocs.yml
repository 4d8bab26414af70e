# The navigation follows the tables of docs/index.md; see docs/site/hooks.py.
site_name: ehjax
site_description: Capacity of energy-harvesting and finite-state channels, in JAX
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
watch: [ehjax, notebooks]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search
  - offline
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: !ENV [RUN_NOTEBOOKS, true]
      allow_errors: false
      include_source: true
      no_prompt: true
      cache: false  # it would keep the outputs of an older ehjax
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            extensions: [docs/site/equinox_modules.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      # The anchors that the same headings have when read as plain files.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - site/mathjax.js
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
