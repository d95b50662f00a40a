# `make docs` builds this into out/site. The site needs no server and no network.
site_name: fairpremium
site_description: Insurance prices free of proxy discrimination
site_dir: out/site
strict: true

theme:
  name: material
  font: false
  icon:
    logo: material/scale-balance
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

extra:
  generator: false
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
hooks: [scripts/docs/hooks.py]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Glossary: glossary.md
  - Actuary:
      - Start here:
          - Concepts: concepts.md
          - Tutorial: tutorial.md
      - How-to guides:
          - Audit a tariff: audit.md
          - Read your own extract: extracts.md
          - Write a spec: spec.md
          - Audit from names: names.md
          - Ask policyholders themselves: self-reports.md
          - Price territories: territories.md
          - Use neural heads or parity: networks.md
          - Change the tariff in force: tariffs.md
          - Review a model: reviews.md
      - Reference:
          - The spec: spec-reference.md
          - Input files: files.md
          - Output files: outputs.md
          - The command line: cli.md
      - Explanation:
          - How prices are estimated: method.md
          - How the audit works: audit-method.md
          - Accuracy: accuracy.md
  - Compliance officer:
      - Explanation:
          - What a verdict means: verdicts.md
          - Security and privacy: security.md
  - TTP operator:
      - How-to guides:
          - Run the services: operations.md
          - Use company sign-in: sign-in.md
          - Monitor, back up and upgrade: maintenance.md
          - Run in containers: containers.md
      - Reference:
          - Settings and limits: settings.md
          - Performance: performance.md
  - Integrator:
      - Tutorial:
          - From an upload to a quote: integration.md
      - How-to guides:
          - Export a tariff: exports.md
      - Reference:
          - The HTTP API: http-api.md
          - The Python API: python-api.md
  - Contributor:
      - How-to guides:
          - Work on the code: contributing.md
      - Explanation:
          - Architecture: architecture.md
