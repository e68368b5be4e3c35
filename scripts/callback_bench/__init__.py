"""`AMCallback` in projects that know nothing of it, against plain training and a sweep of weight decay."""
