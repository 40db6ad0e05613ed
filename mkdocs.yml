site_name: STL-Gym
site_description: Reinforcement learning under Signal Temporal Logic constraints
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: /hooks/
hooks: [docs/hooks/repository.py]

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - missions.md
      - glossary.md
  - State a mission:
      - formulas.md
      - environments.md
      - task-files.md
      - tasks.md
  - Train:
      - learning.md
      - oracles.md
      - own-environments.md
  - Check:
      - guarantee.md
      - traces.md
      - exact.md
      - plane-optima.md
  - Deploy:
      - saving.md
      - deployment.md
      - export.md
  - Results:
      - leaderboard.md
      - Leaderboard tables: board/leaderboard.md
      - deep-results.md
      - performance.md
  - Reference:
      - command-line.md
      - Python API:
          - api/environments.md
          - api/agents.md
          - api/evaluation.md
          - api/formulas.md
          - api/errors.md
      - contributing.md
