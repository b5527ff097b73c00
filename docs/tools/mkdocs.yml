site_name: dptorch
docs_dir: ../../build/pages
site_dir: ../../build/site
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - README.md
  - Learn: [docs/tutorial_python.md, docs/tutorial.md, docs/study.md, docs/gallery.md]
  - Use:
      - docs/fit.md
      - docs/data.md
      - docs/models.md
      - docs/regression.md
      - docs/publishing.md
      - docs/migrating.md
      - docs/losses.md
      - docs/algorithms.md
      - docs/privacy.md
      - docs/persons.md
      - docs/ledger.md
      - docs/networks.md
      - docs/runs.md
      - docs/deployment.md
      - docs/attacks.md
      - docs/constrained.md
      - docs/extending.md
  - Look up: [docs/keys.md, docs/api.md, docs/results.md, docs/performance.md, docs/contributing.md]
