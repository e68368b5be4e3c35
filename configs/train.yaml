defaults:
  - _self_
  - data: digits
  - method: am
  - trainer: default
  - recipe: fast
  - model: fc400
  - encoder: none
  - experiment: digits
  - override hydra/help: automodel
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output_dir: null # runs/<data>-<method>-<hash of the settings>

hydra:
  # The run folder is checked before anything is written to it, so Hydra itself writes nothing there.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${first_given:${output_dir},runs}
    subdir: .
  job:
    chdir: false
