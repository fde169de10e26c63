"""Local and global minimisation of an objective, with no knowledge of the model behind it."""
