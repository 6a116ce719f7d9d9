site_name: qctrl
site_dir: build/site
use_directory_urls: false
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

hooks: [docs/hooks/mathml.py]
exclude_docs: hooks/
extra_css: [styles/math.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocs-jupyter: {include_source: true, include: ["*.ipynb"], cache: false, custom_mathjax_url: ""}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters:
              - "!^(_|model_)"
              - "!^(group|omit_if_default|in_norm|safe_amplitude|simulator|simulator_at|confined)$"
              - "!^(checked_pulse|within_bounds|outside_bounds|controls_at|check_measurement)$"
              - "!^(awaits_povm|bound_left_out|with_metadata|storable|sums|line|limits|efficiency)$"
              - "!^(confusion|best_observables|best_measurement|check_outcomes)$"
            heading_level: 1
            members_order: alphabetical
            show_bases: false
            show_source: false

nav:
  - Start: index.md
  - Notebooks: [notebooks/paper.ipynb, notebooks/nv_sensor.ipynb, notebooks/lab_loop.ipynb]
  - Your sensor: [own-sensor.md, units.md, nv-centre.md, real-sensors.md, sequences.md, measurement.md, spins.md, priors.md]
  - In the lab: [fitting.md, instruments.md, tuning.md, estimation.md]
  - Many runs: [tracking.md, sweeps.md]
  - Results: [paper.md, benchmarks.md]
  - Reference: [python.md, api.md, configuration.md, algorithms.md, physics.md, tables.md, files.md]
  - Extending: [plugins.md, architecture.md]
