"""Pretrained models that turn a photo or a text into a vector of features. They are never trained here."""
