# Networks, a kernel model and trees, averaged. See docs/tables.md.
# AMClassifier and AMRegressor read their defaults from this file too, so its values must be plain ones.
_target_: automodel.models.ensemble.model.Ensemble
# Its networks:
width: null # 64, or 96 from 5,000 rows
dropout: 0.05
epochs: null # from the number of rows
batch_size: 256
lr: 0.08
penalty: l1
multiples: [0.0, 0.3] # of the learned penalty; held-out rows choose one
