# `make docs` builds the manual into site/. docs/site/hooks.py adds the pages and the navigation.
site_name: mjls-gym
docs_dir: docs/site
exclude_docs: |
  /*.py
  __pycache__/
hooks: [docs/site/hooks.py]
watch: [README.md, docs]
strict: true
use_directory_urls: false # So that the pages also open from disk.
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: readthedocs # It brings its fonts and scripts along, so the site needs no other host.
  highlightjs: false # This one would come from another host. Pygments colours the code.
  navigation_depth: 3
extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - pymdownx.betterem: { smart_enable: all } # The star of u* or C* starts no emphasis.
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents, benchmarks]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # One entry may describe several parameters, as in "A, B: ...". The tests check
              # that none is left out.
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
