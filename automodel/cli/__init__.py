"""The command line: it turns a config into calls. Only this package knows Hydra."""
