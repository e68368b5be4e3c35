"""What training needs from the machine: devices, threads, loaders, progress bars and resuming."""
