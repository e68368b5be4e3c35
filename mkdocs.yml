site_name: automodel
site_dir: build/site
use_directory_urls: false # so that the pages open from the disk
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub does
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - Tutorial: index.md
  - Guides:
      - callback.md
      - own-module.md
      - tensorboard.md
      - your-data.md
      - tables.md
      - photos-and-text.md
      - time.md
      - uncertainty.md
      - serving.md
      - estimators.md
      - research.md
      - scaling.md
  - The method: method.md
  - Evidence:
      - benchmarks.md
      - studies.md
      - limits.md
  - Reference:
      - api.md
      - callback-reference.md
      - command-line.md
      - reading.md
      - formats.md
      - troubleshooting.md
      - changelog.md
      - contributing.md
