site_name: robofot
strict: true
use_directory_urls: false  # so that the site opens from disk
hooks: [scripts/site_pages.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            members_order: source
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}  # `load` takes its options as keywords

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - examples.md
      - install.md
  - Your recordings:
      - your-data.md
      - so-101.md
      - untidy.md
      - robots.md
  - Motions and policies:
      - transfer.md
      - exports.md
      - train.md
      - policy.md
      - python.md
  - Does the source help?:
      - pipeline.md
      - verdicts.md
      - predictors.md
      - on-the-robot.md
      - clusters.md
      - mime-and-roboturk.md
  - Reference:
      - commands.md
      - api.md
      - formats.md
      - glossary.md
  - Background:
      - results.md
      - cells.md
      - method.md
      - studies.md
      - code.md
