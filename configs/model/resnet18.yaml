# @package _global_
model:
  _target_: automodel.models.pretrained.backbone
  name: resnet18.a1_in1k # any of timm's
  pretrained: true
  backbone_rate: 0.1 # its share of recipe.lr, under a head fitted to its frozen features. null trains it as any network

data:
  size: ${if_fast:${recipe.name},160,64}

recipe:
  batch_size: ${if_fast:${recipe.name},16,64}
  epochs: ${if_fast:${recipe.name},3,50}
  lr: ${if_fast:${recipe.name},0.03,0.001}
  momentum: ${if_fast:${recipe.name},0.9,0.95}
