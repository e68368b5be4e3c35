# Ridge, kernel and logistic models on frozen features, averaged. See docs/photos-and-text.md.
_target_: automodel.models.heads.Heads
