"""The regularisation path: the trainer, its inner methods, and selection."""
