_target_: automodel.data.images.load_images
path: null
labels: null # a table with each image's file name and label, in place of a folder for each class
target: null # that table's column of labels, or several as in data.target=[a,b]
task: null # classification, regression or multilabel
test_path: null
test_share: 0.2
size: 32
train_size: null
val_size: null
label_noise: 0.0
