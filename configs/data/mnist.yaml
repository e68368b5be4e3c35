_target_: automodel.data.builtin.idx_images
name: mnist
root: null # $AUTOMODEL_DATA, then the user's cache folder
mirrors: null # the data set's own; [] never downloads
timeout: 20.0
train_size: null
val_size: null
label_noise: 0.0
