site_name: msestimate
site_description: Multi-state health models, from panel data to premiums with credible intervals
strict: true
use_directory_urls: false # so that the built pages also work from disk
exclude_docs: "*.py*"
hooks: [docs/pages.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - from-msm.md
  - By kind of data:
      - files.md
      - panels.md
      - exposures-and-counts.md
      - experience.md
      - published-tables.md
      - large-data.md
  - Models and fits:
      - models.md
      - clocks.md
      - standard-tables.md
      - trends.md
      - fitting.md
      - intervals.md
      - priors.md
      - pymc.md
      - hierarchical-models.md
      - hidden-states.md
      - aging.md
  - By question:
      - Does it fit?: checking-fits.md
      - Which model?: comparing-models.md
      - How long, and in what health?: lives.md
      - What premium and reserve?: lives-and-money.md
      - What does long-term-care cover cost?: long-term-care.md
      - What could a portfolio lose?: portfolios.md
      - What is a block in force worth?: policies.md
      - What do yearly costs add up to?: yearly-costs.md
      - What does aging cost?: aging-costs.md
      - What does an illness cost?: cost-of-illness.md
  - Case studies: []
  - Reference:
      - study-files.md
      - report.md
      - api.md
      - saved-fits.md
      - parallel.md
      - limits.md
      - data/index.md
      - glossary.md
  - Methods and evidence:
      - methods.md
      - valuation-methods.md
      - validation.md
      - benchmarks.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
