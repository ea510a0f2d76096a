site_name: ipmjax
site_dir: build/site
use_directory_urls: false
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false  # so that no page asks for anything from the network
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
markdown_extensions: [pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_", "^__call__$"]
nav:
  - Home: index.md
  - tutorial.md
  - Tasks: [recipes.md, control.md, moving.md, troubleshooting.md]
  - Topics: [kinks.md, sparse.md, trajectories.md, problem_classes.md, functions.md, training.md, derivatives.md]
  - Reference: [api.md, reference.md, statuses.md, methods.md, figures.md, architecture.md]
