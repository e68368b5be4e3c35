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
  ratios: null # imputers train on all the rows outside a fold. A list, such as [0.8, 1.2], resamples as the paper does
  future: posterior
  regularizers: # Held-out rows choose a setting for each, in this order. null takes one away
    soft_targets: automodel.fitting.regularizers.soft_targets.SoftTargets
    inputs: automodel.fitting.regularizers.augmentation.Augmentation
    dropout: automodel.fitting.regularizers.dropout.Dropout
    penalty: automodel.fitting.regularizers.learned_penalty.LearnedPenalty
  future_weight: null # the posterior's share in the targets; by default 0.7, unless held-out rows favour 0
  multiples: [0.0, 0.1, 0.3, 0.6, 1.0] # of the learned penalty; held-out rows choose one. null leaves it unchecked
  inputs: generated # augmentation for images, where held-out rows gain from it; or observed
  bootstrap: false
  cache_dir: null # the user's cache folder
  n_jobs: 1
  scheduler: null # a Dask cluster, as in tcp://host:8786
  model: {} # changes to the model, as in +imputation.model.width=100
  imputer: # for trials and imputers. null follows the final fit
    epochs: null
    lr: null
    momentum: null
    lr_decay: null
    penalty: null
    per: null
    rule: null
    every: null
    strength_lr: null
    initial_strength: null
    floor: null
    biases: null
