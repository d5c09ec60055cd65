site_name: gpuqmc
site_description: Near-exact molecular energies with an error bound, by FCIQMC on a CPU or GPU
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
nav:
  - index.md
  - Start: [install.md, tutorial.md]
  - Use:
      - usage.md
      - input.md
      - states.md
      - accuracy.md
      - references.md
      - selected-ladder.md
      - reactions.md
      - excited-states.md
      - density.md
      - solver.md
      - run-files.md
      - gpu.md
      - api.md
  - Background: [method.md, linked-shift.md, validation.md, performance.md]
  - Change it: [contributing.md, architecture.md, glossary.md]
