# For photos. 22 million weights.
name: facebook/dinov2-small # a model hub's name, or a folder
revision: null # the hub's commit; null is the latest
size: 98 # pixels; it was trained at 224, which sees more detail and takes five times as long
