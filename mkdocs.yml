site_name: evtx-gym
use_directory_urls: false # So that the pages open straight from disk.
theme: {name: mkdocs, highlightjs: false} # With it, pages would fetch a script.
extra_css: [style.css]
exclude_docs: "*.py"
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: index.md
  - Leaderboard: leaderboard.md
  - Tutorials:
      - For a researcher: researcher-tutorial.md
      - For a grid engineer: engineer-tutorial.md
  - How to:
      - Train a policy: training.md
      - Steer a whole site: site-control.md
      - Use an RL library: libraries.md
      - Compare agents: results.md
      - Resume and spread runs: runs.md
      - Read your files: files.md
      - Play recorded days: recorded.md
      - Load a street grid: street-grids.md
      - Replay a year: replay.md
      - Find the capacity: capacity.md
      - Control a real site: controller.md
  - Reference:
      - The paper's problem: model.md
      - The paper's case study: paper.md
      - The real site: grid.md
      - Batteries, solar power, meter and voltage: batteries.md
      - Heat: thermal.md
      - Scenarios: scenarios.md
      - The agents: agents.md
      - Performance: performance.md
      - Other simulators: peers.md
      - API: api.md
      - Architecture: architecture.md
