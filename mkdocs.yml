site_name: jaxeeg
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Walk-throughs:
      - walk-throughs/rest.md
      - walk-throughs/sleep.md
      - walk-throughs/task.md
      - walk-throughs/study.md
      - walk-throughs/links.md
      - walk-throughs/model.md
      - walk-throughs/frequency.md
  - Analyses:
      - choosing.md
      - commands.md
      - preparing.md
      - events.md
      - rhythms.md
      - aperiodic.md
      - connectivity.md
      - studies.md
      - live.md
      - formats.md
      - results.md
  - Python:
      - python.md
      - models.md
      - tuning.md
      - reference.md
  - Background:
      - mathematics.md
      - accuracy.md
      - speed.md
      - experiments.md
      - architecture.md
      - bibliography.md
