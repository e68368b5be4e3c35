# For English. 23 million weights.
name: sentence-transformers/all-MiniLM-L6-v2
revision: null
size: null # the most tokens that are read of a text; the model's own is 256
