"""The method under other libraries' trainers: Lightning's and Hugging Face's."""
