# @package _global_
# The Python classes read their defaults from this file too, so its values must be plain ones.
recipe:
  name: fast
  batch_size: 64
  epochs: null # 20, or more on small data
  lr: 0.02
  momentum: 0.95
  lr_decay: null # a short ramp, then a cosine
  biases: false
  every: 16
  strength_lr: null # from the gradients' scale and the run's length
  initial_strength: 0.0
  floor: null # in standard errors of the gradient; by default it follows the task
  warmup: null

imputation:
  rounds: 2
  folds: 2
  ratios: [1.0]
  future: posterior
  future_weight: 0.7 # the posterior's share in the targets that the weights learn from
  multiples: [0.0, 0.3, 1.0] # of the learned penalty; held-out rows choose one. null leaves it unchecked
  inputs: generated # augmentation for images, where held-out rows gain from it; or observed
  bootstrap: false
  cache_dir: null # the user's cache folder
  n_jobs: 1
  scheduler: null # a Dask cluster, as in tcp://host:8786
  model: {} # changes to the model, as in +imputation.model.width=100
  imputer:
    epochs: null # 30% of the final fit's, or more on small data
    lr: 0.03
    momentum: 0.9
    lr_decay: null
    penalty: l1
    per: weight
    rule: mean
    every: 4
    strength_lr: null
    initial_strength: 0.0
    floor: null
    biases: false
