site_name: helics-mase
site_description: Multi-area state estimation of OpenDSS feeders, as a HELICS federation

# So that the built pages also open from a folder, with no server.
use_directory_urls: false

# In strict mode every warning fails the build.
strict: true
validation:
  nav:
    omitted_files: warn
    not_found: warn
    absolute_links: warn
  links:
    not_found: warn
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

theme:
  name: material
  font: false  # the theme's own come from another host
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark page}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light page}

# Only what GitHub renders too, since the pages are also read there.
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - Install: getting-started/install.md
      - From meter exports to voltages: getting-started/meter-exports.md
      - A controller in the loop: getting-started/controller.md
      - The paper's algorithm: getting-started/paper.md
  - Guides:
      - Estimating from readings: guides/estimating.md
      - Meter exports: guides/exports.md
      - Learning from history: guides/learning.md
      - Auditing a feeder file: guides/audit.md
      - Planning meters: guides/planning.md
      - Feeders and profiles: guides/feeders.md
      - Coupling other federates: guides/coupling.md
      - Several hosts: guides/hosts.md
      - Private areas: guides/privacy.md
      - OEDISI: guides/oedisi.md
      - Using Python: python-api.md
      - Troubleshooting: guides/troubleshooting.md
  - Reference:
      - Commands: reference/commands.md
      - Scenario file: reference/scenario.md
      - Simulated world: reference/simulation.md
      - Readings: reference/readings.md
      - Input files: reference/input-files.md
      - Results: reference/results.md
      - Python reference: reference/python.md
      - Glossary: glossary.md
  - Method:
      - The method: method/algorithm.md
      - The field model: method/field-model.md
      - How learning works: method/learning.md
      - Theory: method/theory.md
      - The paper's results: method/paper.md
      - Benchmarks: benchmarks.md
      - Architecture: method/architecture.md
