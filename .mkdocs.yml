site_name: monoincl
site_description: A modeling language for monotone inclusions under uncertainty
theme:
  name: readthedocs
markdown_extensions:
  - tables
  - fenced_code
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Coming from:
      - Scenarios in CVXPY: from/cvxpy.md
      - SMPS files or mpi-sppy: from/smps.md
      - PATH or GAMS EMP: from/gams.md
  - Problems:
      - Convex programs: problems/programs.md
      - Stochastic programs: problems/stochastic.md
      - Saddle points: problems/saddles.md
      - Variational inequalities: problems/variational-inequalities.md
      - Networks: problems/networks.md
      - Games: problems/games.md
      - Markets: problems/markets.md
      - Operators: problems/operators.md
  - Solving:
      - Reading a result: results.md
      - After the answer: decisions.md
      - The automatic method: auto.md
      - Sampling: sampling.md
      - Methods and guarantees: methods.md
      - Scaling out: scaling-out.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
  - Look-up:
      - Atoms and their routes: atoms.md
      - Reference: reference.md
      - Architecture: architecture.md
