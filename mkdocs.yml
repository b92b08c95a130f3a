site_name: torchdec
site_description: Decentralized and federated training for PyTorch
site_dir: build/site
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, torchdec, recipes]
not_in_nav: recipes/

theme:
  name: material
  font: false # the site asks no other host for anything
  icon: {logo: material/graph-outline}
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

hooks: [docs/site/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_source: false
            line_length: 90

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - gallery.md
      - glossary.md
      - install.md
      - upgrading.md
  - Tables:
      - python.md
      - runs.md
      - data.md
      - formats.md
  - Neural networks:
      - ddp.md
      - frameworks.md
      - slow-links.md
      - simulation.md
      - federated.md
      - trust.md
      - hosts.md
      - elastic.md
  - Methods:
      - methods.md
      - graphs.md
      - curvature.md
      - smooth.md
      - dual.md
      - nonsmooth.md
      - saddle.md
      - finite-sums.md
      - barycenters.md
  - Evidence:
      - benchmarks.md
      - rates.md
      - survey.md
  - Reference:
      - api.md
      - td: api/torchdec.md
      - td.optim: api/optim.md
      - td.data: api/data.md
      - td.nn: api/nn.md
      - td.oracles: api/oracles.md
      - td.problems: api/problems.md
      - td.prox: api/prox.md
      - td.ot: api/ot.md
      - torchdec.estimators: api/estimators.md
      - torchdec.integrations: api/integrations.md
      - api/returned.md
  - Contributing:
      - contributing.md
      - architecture.md
