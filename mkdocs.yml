site_name: streamdpc
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - mkdocs-click
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_source: false
nav:
  - Start: index.md
  - Tasks:
      - check.md
      - watch.md
      - incidents.md
      - clean.md
      - river.md
      - offline.md
  - Live sources:
      - alerts.md
      - mqtt.md
      - prometheus.md
      - kafka.md
  - Reference:
      - inputs.md
      - detector.md
      - Commands: commands.md
      - python.md
      - upgrading.md
  - Background:
      - benchmarks.md
      - method.md
      - architecture.md
