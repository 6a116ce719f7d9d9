site_name: qctrl
site_dir: build/site
use_directory_urls: false
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

hooks: [docs/hooks/mathml.py]
exclude_docs: |
  hooks/
  __pycache__/
extra_css: [styles/manual.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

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
              - "!^(space|initial_state|control_operators|ideal_measurement|measurement_in)$"
              - "!^(bayesian_estimation|unit_checks|resolution_for|require_one_unknown|dynamics)$"
            extensions: [docs/hooks/signatures.py]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - first-pulse.md
      - nv-centre.md
      - own-sensor.md
      - Notebooks: [notebooks/paper.ipynb, notebooks/nv_sensor.ipynb, notebooks/lab_loop.ipynb]
  - How-to:
      - Describe a sensor: [noise.md, signals.md, hardware.md, units.md, measurement.md, spins.md]
      - Design pulses: [sequences.md, several-parameters.md, priors.md, networks.md]
      - Work in the lab: [fitting.md, instruments.md, tuning.md, estimation.md]
      - Run many jobs: [sweeps.md, tracking.md, clusters.md]
      - Use Python: [python.md, plots.md, plugins.md]
  - Reference:
      - Input: [configuration.md, operators.md, tables.md, presets.md]
      - Output: [results.md, files.md, instrument-formats.md]
      - Methods: [physics.md, algorithms.md, sampling.md, fit-method.md, lab-methods.md]
      - Python API:
          - api/index.md
          - api/problems.md
          - api/systems.md
          - api/noise.md
          - api/pulses.md
          - api/optimisation.md
          - api/results.md
          - api/fitting.md
          - api/lab.md
          - api/plugins.md
      - paper.md
      - benchmarks.md
      - architecture.md
