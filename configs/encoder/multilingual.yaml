# For some fifty languages. 118 million weights.
name: sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2
revision: null
size: null # the most tokens that are read of a text; the model's own is 128
