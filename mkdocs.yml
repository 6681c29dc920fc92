site_name: jaxfa
site_description: Robust factor analysis on JAX
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [.ci/examples_as_code.py]
            show_source: false
            show_bases: false
            show_root_heading: true
            show_if_no_docstring: true
            members_order: source
            filters: ["!^_"]
            heading_level: 2
nav:
  - A first analysis: index.md
  - A questionnaire: questionnaire.md
  - Topics:
      - Fitting: fitting.md
      - Estimators: estimators.md
      - Families: families.md
      - The number of factors: counting.md
      - Rotation: rotation.md
      - Reading a fit: reading.md
      - Inference: inference.md
      - Confirmatory models: confirmatory.md
      - Mixtures: mixtures.md
      - Questionnaires: ordinal.md
      - Plots: plots.md
      - Bayesian models: bayes.md
      - Evidence: evidence.md
      - Regression: regression.md
      - Paired survival times: survival.md
      - Inside JAX programs: jax.md
      - Saving: saving.md
  - Background:
      - Coming from other tools: other-tools.md
      - The papers: papers.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Limits: limits.md
      - Architecture: architecture.md
      - References: references.md
  - API reference: api.md
