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
  - Start:
      - A first analysis: index.md
      - A whole analysis: questionnaire.md
      - Coming from other tools: other-tools.md
  - Explore:
      - Fitting: fitting.md
      - The number of factors: counting.md
      - Families: families.md
      - Estimators: estimators.md
      - Rotation: rotation.md
  - Check and report:
      - Reading a fit: reading.md
      - Inference: inference.md
      - Plots: plots.md
      - Saving: saving.md
  - Fit another model:
      - Confirmatory models: confirmatory.md
      - Ordinal items: ordinal.md
      - Mixtures: mixtures.md
      - Bayesian models: bayes.md
      - Bayesian evidence: evidence.md
      - Regression: regression.md
      - Survival times: survival.md
  - Build on it:
      - Inside JAX programs: jax.md
      - Architecture: architecture.md
  - Look up:
      - Equations: equations.md
      - Limits: limits.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The papers: papers.md
      - References: references.md
      - API reference: api.md
