# The manual as a site: `make docs`. It loads nothing from the network, when it is built or when it is read.
site_name: stockloan_fem
site_description: Finite elements on FEniCSx for stock loans and other contracts with early exercise
use_directory_urls: false
hooks: [scripts/site_pages.py]
extra_css: [site.css]

# With --strict a warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /demos/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

nav:
  - Start:
      - Overview: index.md
      - install.md
      - gallery.md
      - tutorial.md
      - Notebook: notebook.md
      - limits.md
  - Use:
      - case-files.md
      - markets.md
      - books.md
      - results.md
      - meshes.md
      - restart.md
      - clusters.md
  - Understand:
      - methods.md
      - accuracy.md
      - speed.md
      - papers.md
  - Program:
      - api.md
      - reference.md
      - extending.md
      - architecture.md
