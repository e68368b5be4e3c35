# @package _global_
model:
  _target_: automodel.models.pretrained.backbone
  name: resnet18.a1_in1k # any of timm's
  pretrained: true

data:
  size: 64

# Small batches, so that a few hundred images still give the imputers enough steps.
recipe:
  batch_size: ${if_fast:${recipe.name},16,64}
  epochs: ${if_fast:${recipe.name},15,50}
  lr: ${if_fast:${recipe.name},0.03,0.001}
  momentum: ${if_fast:${recipe.name},0.9,0.95}
