# No pretrained model, and no download.
name: null
revision: null
size: null
